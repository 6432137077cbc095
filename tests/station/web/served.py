"""A served station, and an operator with a browser and a barcode scanner."""

import shutil
from contextlib import ExitStack, contextmanager

import httpx

from station.results.grading import load_limits
from station.web.access import Access
from station.web.actions import Actions
from station.web.server import serving
from station.web.settings import Settings
from tests.station.stand_ins import QUICK, QUICK_YAML, FakeBench, FakeStation, until

LIMITS = load_limits({"soh_percent": {"min": 80}})


class PausingBench(FakeBench):
    """Keeps the runs of the cells in `paused` in mid-excitation, until taken out or stopped."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.paused, self.ages, self.station = set(), {}, None

    @contextmanager
    def open_channel(self, name, *, serial, cell, sim_age=None, sim_soc=None, **_):
        self.ages[serial] = sim_age
        with super().open_channel(name, serial=serial, cell=cell) as channel:
            measure = channel.cycler.measure

            def pausing():
                job = self.station.jobs.get(name)
                if job and not job.done and job.progress:
                    while (job.progress.excitation_time_s or 0) > 12 and serial in self.paused:
                        self.waiting.add(serial)
                        if job.stopping.wait(0.01):
                            break
                return measure()

            channel.cycler.measure = pausing
            yield channel


class Served(ExitStack):
    """Of cheap cells and canned estimates, unless a `station` is given."""

    def __init__(
        self,
        folder,
        *,
        channels=2,
        real=False,
        token=None,
        station=None,
        archive="archive",
        **settings,
    ):
        super().__init__()
        self.folder, self.archive = folder, folder / archive
        self.options = {"channels": channels, "real": real} | settings
        self.scripts = folder / "scripts"
        self.scripts.mkdir(exist_ok=True)
        (self.scripts / "quick.protocol").write_text(QUICK_YAML, encoding="utf-8")
        if station is None:
            self.bench = PausingBench(channels, real=real)
            station = self.bench.station = FakeStation(self.bench, self.archive)
            settings = {"protocol": QUICK, "limits": LIMITS} | settings
        self.station = self.enter_context(station)
        self.actions = Actions(station, Settings(**settings), self.scripts)
        self.url = self.enter_context(serving(self.actions, Access(token=token), 0))
        client = httpx.Client(base_url=self.url, trust_env=False, timeout=60)
        self.http = self.enter_context(client)

    def killed(self):
        """A station started on what this one would leave on the disk if it were killed now."""
        left = f"{self.archive.name}+"
        with self.station.archive.database.write():  # so that no change is half copied
            shutil.copytree(
                self.archive, self.folder / left, ignore=shutil.ignore_patterns("*-shm")
            )
        return self.enter_context(Served(self.folder, archive=left, **self.options))

    def start(self, serial, channel, kind="test", *, paused=False, **more):
        """Run a cell by hand to its end, or keep it `paused` in mid-excitation."""
        self.bench.paused |= {serial} if paused else set()
        response = self.post("start", serial=serial, kind=kind, channel=str(channel), **more)
        assert response.status_code == 200, response.text
        job = self.station.jobs[str(channel)]
        until(lambda: job.done or (paused and serial in self.bench.waiting))
        return job.run_id

    def settle(self):
        until(lambda: all(job.done for job in self.station.jobs.values()))

    def question(self):
        until(lambda: self.state()["script"]["question"])
        return self.state()["script"]["question"]

    def answer(self, *texts):
        for text in texts:
            self.post("answer", question=self.question()["id"], text=text).raise_for_status()

    def script_end(self):
        until(lambda: not self.state()["script"]["running"])
        return self.state()["script"]

    def tiles(self):
        """Each tile's cell, with its outcome or else its state."""
        return [
            (each.get("serial"), each["outcome"]["word"] if "outcome" in each else each["state"])
            for each in self.state()["tiles"]
        ]

    def script(self, text, name="tray.yaml"):
        (self.scripts / name).write_text(f"protocol: quick.protocol\n{text}", encoding="utf-8")

    def references(self, *serials):
        return [self.station.reference(serial, protocol=QUICK) for serial in serials]

    def running(self, *serials):
        """Start these cells' references, a channel each, and keep them in mid-excitation."""
        self.bench.paused.update(serials)
        for serial in serials:
            self.station.start_reference(serial, protocol=QUICK)
        until(lambda: self.bench.waiting >= set(serials))

    def scanned(self, serial):
        """What is offered for a cell, with the label of the run that Enter would start."""
        offer = self.http.get("api/scan", params={"serial": serial}).json()
        labels = [run["label"] for run in offer["runs"]]
        chosen = None if offer["chosen"] is None else labels[offer["chosen"]]
        return offer | {"labels": labels, "chosen": chosen}

    def outcomes(self, serial):
        return [run.outcome for run in self.station.history(serial)]

    def state(self, **query):
        return self.http.get("api/state", params=query).json()

    def post(self, path, **form):
        return self.http.post(f"api/{path}", json=form)


class Browser:
    """With `frozen`, the page's time moves only in `wait`, so keys are as fast as a scanner's."""

    def __init__(self, context, served, *, frozen=False, path="", ready=".tile"):
        self.context, self.frozen, self.problems = context, frozen, []
        context.set_default_timeout(60_000)
        context.on("weberror", lambda error: self.problems.append(error.error))
        context.on("request", lambda sent: served.url in sent.url or self.problems.append(sent.url))
        self.page = context.new_page()
        if frozen:
            self.page.clock.install(time=0)
            self.page.clock.pause_at(3600)
        self.page.goto(served.url + path)
        self.page.wait_for_selector(ready)

    def __call__(self, selector):
        return self.page.locator(selector)

    def tile(self, channel):
        return self.page.get_by_role("region", name=f"Channel {channel}", exact=True)

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def scan(self, serial, *ending):
        self.page.keyboard.type(serial)
        self.press(*ending or ["Enter"])

    def wait(self):
        """Let the time pass in which the page takes a key for the scanner's, or for a slip."""
        if self.frozen:
            self.page.clock.run_for(600)
        else:
            self.page.wait_for_timeout(600)
        self('[aria-disabled="true"]').first.wait_for(state="detached")

    def start(self, serial, *keys):
        """Scan a cell, choose its run with these keys, and press Enter."""
        self.scan(serial)
        self("#offer-serial").get_by_text(serial).wait_for()
        self.press(*keys)
        self.wait()
        self.press("Enter")

    def choose(self, name):
        """The click waits until the button is no longer dimmed."""
        self("#question").get_by_role("button", name=name).click()
