"""What a subcommand prints on standard output."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rich.table import Table

from keras_ttrnn import reporting
from keras_ttrnn.reporting import BaseReport


@dataclass(frozen=True)
class Result:
    """`data` for programs, and lines and tables for people."""

    data: dict[str, Any]
    blocks: Sequence[str | Table]

    @classmethod
    def of(cls, report: BaseReport) -> "Result":
        return cls(report.as_json(), report.blocks())

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self.data, indent=2))
        else:
            reporting.show(self.blocks)
