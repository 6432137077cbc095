"""Binary logs as data frames, decoded by other libraries: Parquet, Neware and BioLogic."""

from __future__ import annotations

import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from protocols.errors import InputError
from station.files.logs import sheets

_FASTNDA_HEADINGS = {
    "step_time_s": "Step Time (s)",
    "total_time_s": "Total Time (s)",
    "unix_time_s": "Unix Time (s)",
    "current_mA": "Current (mA)",
    "voltage_V": "Voltage (V)",
    "step_count": "Step",
    "step_type": "Status",
}


def parquet(file: IO[bytes], name: str) -> Any:
    """The table in a Parquet file."""
    module = sheets.from_extra("pyarrow.parquet", "vendor", name)
    with sheets.damage(name, "Parquet file"):
        content = module.ParquetFile(file)
        rows, width = content.metadata.num_rows, content.metadata.num_columns
        groups = map(content.metadata.row_group, range(content.metadata.num_row_groups))
        sheets.check_size(name, max(8 * rows * width, sum(g.total_byte_size for g in groups)), rows)
        # A text is stored once, however many rows repeat it, and is measured before it is repeated.
        content = module.ParquetFile(file, read_dictionary=content.schema.names)
        frame = content.read().to_pandas().reset_index(drop=True)
        for heading in frame.select_dtypes("category"):
            longest = max(map(len, map(str, frame[heading].cat.categories)), default=0)
            sheets.check_size(name, rows * longest)
            frame[heading] = frame[heading].astype(object)
        return frame


def neware(name: str, packed: bool, notes: list[str]) -> Any:
    """The records of an .ndax file, which is `packed`, or of an .nda file.

    NewareNDA comes first: fastnda knows more versions, but drops the temperature of a file whose
    remarks it cannot decode.
    """
    from NewareNDA.NewareNDA import read_nda
    from NewareNDA.NewareNDAx import read_ndax

    with sheets.damage(name, "Neware file"), _silenced("newarenda"), _silenced("fastnda"):
        try:
            frame = (read_ndax if packed else read_nda)(name, software_cycle_number=False)
        except (NotImplementedError, KeyError):  # a version or a current range that it lacks
            return _by_fastnda(Path(name), ".ndax" if packed else ".nda", notes)
        # The times are single precision, which makes 9340.1 s into 9340.0996 s.
        frame["Time"] = frame["Time"].astype(float).round(3)
    if unnamed := [heading for heading in frame.columns if heading.startswith("?")]:
        notes.append(
            f"The file does not say what its auxiliary channel {unnamed[0]!r} measures. If that is "
            "the cell's temperature, name it with --temperature-column."
        )
    # Files of BTS 9.1 give the total time, and older ones the step's.
    clock = "Total Time (s)" if frame["Time"].is_monotonic_increasing else "Step Time (s)"
    frame = frame.rename(columns={"Time": clock, "Voltage": "Voltage (V)"})
    return frame.drop(columns="Step_Index", errors="ignore").reset_index(drop=True)


def _by_fastnda(path: Path, suffix: str, notes: list[str]) -> Any:
    import fastnda
    import pandas as pd

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        if path.suffix.lower() != suffix:  # fastnda goes by the name
            path = Path(shutil.copyfile(path, Path(folder, f"log{suffix}")))
        records = fastnda.read(path)
    if any("Unverified" in warning.category.__name__ for warning in caught or ()):
        notes.append(
            "The reader of this Neware version is not verified on real files. Compare the values "
            "with the cycler's own export."
        )
    return pd.DataFrame(
        {
            _FASTNDA_HEADINGS.get(heading, heading): records[heading].to_numpy()
            for heading in records.columns
            if heading in _FASTNDA_HEADINGS or heading.startswith("aux")
        }
    )


@contextmanager
def _silenced(library: str) -> Iterator[None]:
    """Keep a library's log, tracebacks and all, from the user."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def biologic(file: IO[bytes], name: str, notes: list[str]) -> Any:
    """The records of an .mpr file. Some hold no current, only the charge that has passed."""
    import pandas as pd

    module = sheets.from_extra("galvani.BioLogic", "biologic", name)
    with sheets.damage(name, "BioLogic file"):
        try:
            frame = pd.DataFrame(module.MPRfile(file).data)
        except NotImplementedError as error:
            raise InputError(
                f"{name} has a column that galvani, the reader of .mpr files, does not know "
                f"({error}). Export it as text (.mpt) from EC-Lab."
            ) from None
    if {"time/s", "(Q-Qo)/mA.h"} <= set(frame) and not {"I/mA", "<I>/mA"} & set(frame):
        hours = frame["time/s"].diff() / 3600
        mean_ma = frame["(Q-Qo)/mA.h"].diff() / hours.where(hours > 0, np.nan)
        frame["<I>/mA"] = mean_ma.ffill().bfill()
        notes.append("The file holds no current: it was worked out from '(Q-Qo)/mA.h'.")
    return frame
