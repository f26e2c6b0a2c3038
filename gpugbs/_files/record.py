"""The JSON file that says how a sample file was made, or how far its run has got."""

import json
import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from types import UnionType
from typing import Any

from gpugbs._version import __version__

FORMAT_VERSION = 2


@dataclass
class Record:
    seed: int
    shots: int
    modes: int
    state_hash: str
    options: dict[str, Any]  # those that decide the samples
    device: str  # "cpu" or "cuda"
    shots_done: int = 0
    bytes_done: int = 0
    checksum: int = 0  # CRC-32 of the shots that are done, without the header; from version 2 on
    discarded_weight: float | int | None = None  # if the samples are approximate
    program_version: str = __version__
    format_version: int = FORMAT_VERSION

    @classmethod
    def load(cls, path: Path) -> "Record":
        try:
            stored = json.loads(path.read_text(encoding="utf-8-sig"))
            if not isinstance(stored["format_version"], int):
                raise ValueError(f"its format_version is {stored['format_version']!r}")
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError(f"it has format version {stored['format_version']}; update gpugbs")
            if stored["format_version"] == 1:
                stored["checksum"] = 0
            stored.setdefault("discarded_weight", None)
            for field in fields(cls):
                kind = field.type if isinstance(field.type, type | UnionType) else dict
                if not isinstance(stored[field.name], kind):
                    raise ValueError(f"its {field.name} is {stored[field.name]!r}")
            if stored["device"] not in ("cpu", "cuda"):
                raise ValueError(f"its device is {stored['device']!r}")
            if not 0 <= (stored["discarded_weight"] or 0) <= 1:
                raise ValueError(f"its discarded_weight is {stored['discarded_weight']}")
            if not (0 <= stored["shots_done"] <= stored["shots"] and stored["bytes_done"] >= 0):
                raise ValueError("its counts contradict each other")
        except KeyError as error:
            raise ValueError(f"{path} is not a gpugbs record: it lacks {error}") from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from None
        return cls(**{field.name: stored[field.name] for field in fields(cls)})

    def save(self, path: Path) -> None:
        """Replace the file atomically."""
        temporary = path.with_name(path.name + ".tmp")
        with temporary.open("w", encoding="utf-8") as file:
            file.write(json.dumps(asdict(self), indent=2, sort_keys=True) + "\n")
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)

    def differences(self, other: "Record") -> list[str]:
        """What `other` asks for that would not continue this run."""
        mine, theirs = ({"seed": r.seed, "modes": r.modes, **r.options} for r in (self, other))
        found = [
            f"{name} was {mine.get(name)} and is now {value}"
            for name, value in theirs.items()
            if mine.get(name) != value
        ]
        if other.shots < self.shots:
            found.append(f"shots was {self.shots} and is now {other.shots}")
        elif other.shots > self.shots > self.shots_done:
            found.append(f"shots was {self.shots}, and a run is extended only once it is finished")
        return found + ["the state is different"] * (self.state_hash != other.state_hash)


def record_path(samples: Path) -> Path:
    return samples.with_name(samples.name + ".json")
