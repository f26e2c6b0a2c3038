"""Read and write the JSON file that says how samples were made, and how far their run has got."""

import json
import os
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, get_origin

from gpugbs._core.names import named
from gpugbs._version import __version__

# Format 2 added `checksum`, and format 3 added `stated_error`. Format 4 added the option `dtype`,
# and dropped the field `discarded_weight`, which is a part of `stated_error`. That is the weight
# which the method `mps` cuts from the state. See docs/files.md.
FORMAT_VERSION = 4


@dataclass
class Record:
    """A record holds what is needed to resume a run, or to judge its samples.

    `shots` is the number of samples that were asked for, and `modes` the number of counts in each.
    `state_hash` is the fingerprint of the Gaussian state (`_states/fingerprint.py`). `shots_done`
    and `bytes_done` say how much of the samples' file is safely on disk, and the bytes include its
    header. `stated_error` maps the names of an approximate method's error figures, such as
    "variation_distance", to values between 0 and 1, and is empty for exact samples.
    `program_version` is the release that began the run.
    """

    seed: int
    shots: int
    modes: int
    state_hash: str
    options: dict[str, Any]  # those that decide the samples
    device: str  # "cpu" or "cuda"
    shots_done: int = 0
    bytes_done: int = 0
    checksum: int = 0  # CRC-32 of the shots that are done, without the header; from version 2 on
    stated_error: dict[str, float] = field(default_factory=dict)  # of an approximate method
    program_version: str = __version__
    format_version: int = FORMAT_VERSION

    @property
    def dtype(self) -> str:
        """The integer type of the samples. Before format 4 it is always int32."""
        return str(self.options.get("dtype", "int32"))

    @classmethod
    def load(cls, path: Path) -> "Record":
        """Read a record of any format so far, and check each of its fields.

        Fields that an older format lacks are filled in. The record keeps the `format_version` of
        the file, by which `integrity.py` knows whether the checksum is real.
        """
        try:
            # This encoding skips the byte order mark that some editors put in front.
            stored = json.loads(path.read_text(encoding="utf-8-sig"))
            if not isinstance(stored["format_version"], int):
                raise ValueError(f"its format_version is {stored['format_version']!r}")
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError(f"it has format version {stored['format_version']}; update gpugbs")
            if stored["format_version"] == 1:
                stored["checksum"] = 0
            if stored["format_version"] < 3:
                stored["stated_error"] = {}
            if (weight := stored.get("discarded_weight")) is not None:  # of formats 2 and 3
                stored["stated_error"] |= {"discarded_weight": weight}
            # Each field must have its declared type. `get_origin` turns dict[str, Any] into dict,
            # which `isinstance` can test, and gives None for a plain type.
            for each in fields(cls):
                if not isinstance(stored[each.name], get_origin(each.type) or each.type):  # type: ignore[arg-type]
                    raise ValueError(f"its {each.name} is {stored[each.name]!r}")
            if stored["device"] not in ("cpu", "cuda"):
                raise ValueError(f"its device is {stored['device']!r}")
            for name, figure in stored["stated_error"].items():
                if not (isinstance(figure, int | float) and 0 <= figure <= 1):
                    raise ValueError(f"its {name} is {figure!r}")
            if not (0 <= stored["shots_done"] <= stored["shots"] and stored["bytes_done"] >= 0):
                raise ValueError("its counts contradict each other")
        except KeyError as error:
            raise ValueError(f"{path} is not a gpugbs record: it lacks {error}") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from None
        return cls(**{each.name: stored[each.name] for each in fields(cls)})

    def save(self, path: Path) -> None:
        """Write the record in today's format. A crash leaves either the old file or the new one.

        A record that was read in format 1 must first be given the real checksum of its shots.
        """
        temporary = path.with_name(path.name + ".tmp")
        stored = asdict(self) | {"format_version": FORMAT_VERSION}
        with temporary.open("w", encoding="utf-8") as file:
            file.write(json.dumps(dict(sorted(stored.items())), indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)

    def differences(self, other: "Record") -> list[str]:
        """List what `other` asks for that would not continue this run.

        `self` is the earlier run, and an empty list means that it can be resumed. It must have
        every option that `other` has, so the caller fills in the defaults of those that an old
        record lacks. The caller also compares the devices. `named` spells an option as the user
        gives it, such as --max-photons.

        More shots than before are allowed only if the earlier run has drawn all its own. That is
        because a file's header can state their number, so a run is extended by copying its finished
        file under a new header.
        """
        mine, theirs = ({"seed": r.seed, "modes": r.modes, **r.options} for r in (self, other))
        found = [
            f"{named(name)} was {mine[name]} and is now {value}"
            for name, value in theirs.items()
            if mine[name] != value
        ]
        if other.shots < self.shots:
            found.append(f"{named('shots')} was {self.shots} and is now {other.shots}")
        elif other.shots > self.shots > self.shots_done:
            found.append(
                f"{named('shots')} was {self.shots}, and a run is extended only once it is finished"
            )
        if self.state_hash != other.state_hash:
            found.append("the state is different")
        return found


def record_path(samples: Path) -> Path:
    """Return the path of the record that belongs to a file of samples."""
    return samples.with_name(samples.name + ".json")
