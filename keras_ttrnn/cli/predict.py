"""Run `keras-ttrnn predict`."""

import argparse
import json
import sys
from dataclasses import dataclass

import pandas as pd

from keras_ttrnn import files, reporting
from keras_ttrnn.cli.options import all_given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.tasks.predicting import predict


@dataclass(frozen=True)
class _Answers:
    frame: pd.DataFrame

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps({"predictions": self.frame.to_dict("records")}, indent=2, default=str))
        elif list(self.frame) == ["prompt", "continuation"]:
            print(reporting.printable("".join(self.frame.iloc[0])))
        else:
            files.write_csv(self.frame, sys.stdout)


def run(options: argparse.Namespace) -> Result | _Answers:
    frame = predict(**all_given(options))
    if options.out is None:
        return _Answers(frame)
    written = {"path": str(options.out), "rows": len(frame), "columns": list(frame)}
    return Result(written, [f"Wrote {len(frame):,} row(s) to {str(options.out)!r}."])
