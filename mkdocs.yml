site_name: soh-station
site_description: How to test, grade and keep track of lithium-ion cells with soh-station
use_directory_urls: false  # so that the built pages also open straight from the disk
strict: true

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the internet
extra_css: [manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - README.md
  - Start: [tutorial.md, glossary.md]
  - Set up a bench:
      - safety.md
      - instruments.md
      - wiring.md
      - supply-and-load.md
      - neware.md
      - ebc.md
      - simulation.md
      - drivers.md
  - Test cells:
      - cell-types.md
      - testing.md
      - learning.md
      - page.md
      - scripts.md
      - reports.md
      - packs.md
      - files.md
      - archive.md
  - Reference: [commands.md, python.md, protocols.md]
  - Background: [accuracy.md, method.md, design.md, paper.md, speed.md, architecture.md]
