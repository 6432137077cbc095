"""Labels, printed by a browser and decoded by a reader that shares no code with their writers."""

import numpy as np
import pypdfium2
import pytest
import zxingcpp

from station.archive import Archive
from station.results.labels import Labels
from tests.station.archive import lab
from tests.station.model.helpers import command
from tests.station.stand_ins import QUICK


@pytest.fixture
def labels(tmp_path, capsys):
    with Archive(tmp_path / "lab") as archive:
        for serial, soh in (("B-001", 95), ("B-002", 80), ("<b>=1+1</b>", 60)):
            lab.record(archive, serial, simulated=soh == 80)
            lab.graded(archive, serial, soh, labels=Labels(lot="Box"), simulated=soh == 80)
    where = "--archive", tmp_path / "lab", "--out", tmp_path / "labels.html"
    return lambda *args: command(capsys, "labels", *where, *args)


@pytest.fixture
def printed(chromium, tmp_path):
    def pages(dpi):
        """Each page's size in mm, its text, and its codes with their left and top in mm."""
        page = chromium.new_page()
        page.goto((tmp_path / "labels.html").as_uri())
        document = pypdfium2.PdfDocument(page.pdf(prefer_css_page_size=True))
        page.close()
        for sheet in document:
            dots = np.where(sheet.render(dpi / 72, grayscale=True).to_numpy() < 128, 0, 255)
            codes = {
                code.text: np.array([code.position.top_left.x, code.position.top_left.y])
                * 25.4
                / dpi
                for code in zxingcpp.read_barcodes(dots.astype(np.uint8))
            }
            yield (
                np.array(sheet.get_size()) * 25.4 / 72,
                sheet.get_textpage().get_text_range(),
                codes,
            )

    return lambda dpi=300: list(pages(dpi))


def test_new_serials_fill_the_rest_of_a_sheet_and_go_on_to_the_next(labels, printed):
    assert labels("--new", "B-098", "--count", 7, "--skip", 60).status == 0
    (size, _, first), (_, _, second) = printed()
    assert size == pytest.approx([210, 297], abs=0.5)
    assert (sorted(first), sorted(second)) == (
        [f"B-{n:03}" for n in range(98, 103)],
        ["B-103", "B-104"],
    )
    left, top = first["B-102"]
    assert 167.1 < left < 175 and 265.1 < top < 280  # the last label of the sheet


def test_a_lots_labels_have_its_figures_and_keep_serials_as_text(labels, printed):
    assert labels("--lot", "Box", "--paper", "50x25").status == 0
    pages = {next(iter(codes)): " ".join(text.split()) for _, text, codes in printed(203)}
    assert pages["B-001"].startswith("B-001 94.000 Ah est. Bin A")
    assert "Bin B SIMULATED" in pages["B-002"] and "SIMULATED" not in pages["B-001"]
    assert pages["<b>=1+1</b>"].startswith("<b>=1+1</b> 59.000 Ah est. Fail")


def test_any_serial_scans_as_itself(labels, printed):
    rng = np.random.default_rng(0)
    letters = list("0123456789" * 6 + "ABCXYZabcxyz-_/.+$%&'\"\\~")
    serials = {"9", "99", "9901", "990012", "0012", "A99 1", "Zelle-Ä1", "电池-7", "X" * 60}
    serials |= {"".join(rng.choice(letters, rng.integers(1, 18))) for _ in range(50)}
    assert labels("--", *serials).status == 0
    assert set(printed(400)[0][2]) == serials


def test_the_page_makes_labels_and_a_short_csv(serve, browse, printed, tmp_path):
    served = serve()
    served.station.reference("N-2", protocol=QUICK, lot="Box")
    browser = browse(served, path="#tray", ready="#tray")

    def saved(button, name):
        with browser.page.expect_download() as download:
            browser(button).click()
        download.value.save_as(tmp_path / name)

    browser("summary:text('nothing to scan')").click()
    browser("#new-labels [name=count]").fill("2")
    browser("#new-labels [name=new]").fill("N-1")
    browser("#new-labels button").click()
    assert "up to N-2" in browser("#new-labels .refusal").inner_text()
    browser("#new-labels [name=new]").fill("N-3")
    saved("#new-labels button", "labels.html")
    assert set(printed(203)[0][2]) == {"N-3", "N-4"}
    browser.page.goto(served.url + "#lot=Box")
    browser("#amendments summary:text('Labels')").click()
    saved("#labels button", "labels.html")
    assert set(printed(203)[0][2]) == {"N-2"}
    saved("[data-short]", "box.csv")
    assert (tmp_path / "box.csv").read_text("utf-8-sig").partition("\n")[0].count(",") == 9


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ((), "Say what to label"),
        (("--lot", "Bax"), "Did you mean"),
        (("--lot", "Box", "--bin", "Z"), "bin 'Z'"),
        (("--new", "b-002"), "already has 1 of these cells, up to B-002"),
        (("--new", "Box"), "does not end in a number"),
        (("--new", "N1", "--count", 10**12), "from 1 to 5,000"),
        (("--new", "N1", "--skip", 65), "at most 64"),
        (("A", "--paper", "5x5"), "no label paper"),
        (("x" * 100, "--paper", "25x12"), "too long for a label"),
    ],
)
def test_refusals_write_nothing(labels, tmp_path, args, cause):
    assert labels(*args).refused(cause)
    assert not (tmp_path / "labels.html").exists()
