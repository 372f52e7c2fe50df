"""The commands that act on a study."""

import contextlib
import json
import sys
from argparse import Namespace
from collections import Counter

import numpy as np

from torchdesign._extras import require
from torchdesign.campaign.campaign import Campaign
from torchdesign.cli.csv_out import write_csv
from torchdesign.cli.layout import is_numeric
from torchdesign.cli.results import read_outputs, say
from torchdesign.cli.study import Study
from torchdesign.cli.tables import Table, read_table
from torchdesign.strategies import Calibration, Run
from torchdesign.strategies.history import SOLE_OUTPUT

_BOOKKEEPING = ("state", "rule", "reason", "seconds")


def run(arguments: Namespace) -> None:
    study = Study(arguments.study)
    options = study.run_arguments()
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # what a simulator prints is progress
        simulator = study.simulator()
        if "scheduler" in study.settings:
            options["executor"] = stack.enter_context(
                require("distributed", "dask").Client(study.settings["scheduler"])
            )
        campaign = study.campaign().run(simulator, **options)
    runs = campaign.runs
    if runs and all(run.state == "failed" for run in runs):
        raise ValueError(
            f"All {len(runs)} runs have failed. Mend the simulator and raise the budget. The first: {runs[0].reason}"
        )
    _print_status(campaign)
    if not campaign.stopped:
        say(f"The budget of {options['budget']} runs is spent. Raise it in {study.path} to go on.")


def _id_column(campaign: Campaign) -> str:
    return "id_" if "id" in map(str.casefold, campaign.space.names) else "id"


def ask(arguments: Namespace) -> None:
    campaign = Study(arguments.study).campaign()
    runs = campaign.ask(arguments.n)
    write_csv([_id_column(campaign), *campaign.space.names], ([run.id, *run.x.tolist()] for run in runs))
    if not runs and campaign.stopped:
        say(f"No more runs are needed. {campaign.stopped}")


def tell(arguments: Namespace) -> None:
    study = Study(arguments.study)
    table = read_table(arguments.results, decimal=arguments.decimal, encoding=arguments.encoding, sheet=arguments.sheet)
    campaign = study.campaign()
    names, id_column, runs = study.space.names, _id_column(campaign), campaign.runs
    known = next((list(run.outputs) for run in runs if run.state == "done"), study.outputs)
    if "state" in table.other_columns(names):  # an export's pending rows have no result yet, and have not failed
        table = table.take([i for i, state in enumerate(table.text("state")) if state != "pending"])
    columns = arguments.output or _output_columns(table, known, [id_column, *names])
    outputs = known if len(known) == len(columns) == 1 else columns
    values, reasons = read_outputs(table, columns, arguments.failed_value)
    ids = table[id_column] if id_column in table else np.full(len(values), np.nan)
    tally: Counter[str] = Counter()
    with campaign.transaction():
        for row, (run_id, line, reason) in enumerate(zip(ids, table.lines, reasons)):
            y = dict(zip(outputs, values[row].tolist()))
            result = y[SOLE_OUTPUT] if outputs == [SOLE_OUTPUT] else y
            x = table.take([row]).numbers(names) if np.isnan(run_id) else None
            try:
                if x is not None:
                    campaign.add_failures(x, reason) if reason else campaign.add(x, [result])
                else:
                    if not run_id.is_integer():
                        raise ValueError(f"The id {run_id} is not a whole number.")
                    _check_inputs(campaign, table.take([row]), runs, int(run_id))
                    campaign.fail(int(run_id), reason) if reason else campaign.tell(int(run_id), result)
            except ValueError as error:
                raise ValueError(f"{table.source}, row {line}: {error} Nothing was recorded.") from None
            tally["failed" if reason else "told" if x is None else "added"] += 1
    say(f"Recorded {tally['told']} results by id, {tally['added']} existing runs and {tally['failed']} failures.")


def _output_columns(table: Table, known: list[str], inputs: list[str]) -> list[str]:
    if known and all(name in table and name not in inputs for name in known):
        return known
    others = table.other_columns([*inputs, *_BOOKKEEPING])
    if known and known != [SOLE_OUTPUT]:
        for name in known:
            table.text(name)  # raises, naming the missing column
    numeric = [name for name in others if any(map(is_numeric, table.text(name)))] or others
    if SOLE_OUTPUT in map(str.casefold, numeric):
        return [SOLE_OUTPUT]
    if not numeric or (known and len(numeric) > 1):
        raise ValueError(
            f"Which column of {table.source} is the output? It has {list(table)}. Add one, or name it with --output."
        )
    say(f"Taking {', '.join(map(repr, numeric))} as the output{'s' * (len(numeric) > 1)}.")
    return numeric


def _check_inputs(campaign: Campaign, row: Table, runs: list[Run], run_id: int) -> None:
    """Inputs beside an id must be that run's, or the table has been sorted or belongs to another study."""
    space = campaign.space
    for j, name in enumerate(space.names if 0 <= run_id < len(runs) else ()):
        asked, (low, high) = runs[run_id].x[j], space.bounds[:, j].tolist()
        play = 0.02 * (asked if name in space.log_names else high - low)  # a spreadsheet may have rounded them
        if name in row and abs((given := row[name][0]) - asked) > play:
            raise ValueError(
                f"Run {run_id} has {name} = {asked:g}, not {given:g}. If this is another run, leave its id empty."
            )


def _print_status(campaign: Campaign) -> None:
    print(campaign)
    for reason, times in Counter(run.reason for run in campaign.runs if run.state == "failed").most_common(5):
        print(f"  failed ({times}): {str(reason)[:300]!r}")
    if isinstance(campaign.strategy, Calibration) and campaign.error_estimate is not None:
        print(campaign.model)


def status(arguments: Namespace) -> None:
    study = Study(arguments.study)
    campaign = study.campaign(create=False)
    if not arguments.json:
        return _print_status(campaign)
    runs = campaign.runs
    summary = {
        "runs": len(runs),
        **{state: sum(run.state == state for run in runs) for state in ("done", "pending", "failed")},
        "budget": study.settings.get("budget"),
        "error_estimate": campaign.error_estimate,
        "stopped": campaign.stopped,
        "failures": [{"id": run.id, "reason": run.reason} for run in runs if run.state == "failed"],
    }
    print(json.dumps(summary, indent=2))


def export(arguments: Namespace) -> None:
    columns = Study(arguments.study).campaign(create=False).to_columns()
    write_csv(list(columns), zip(*columns.values()))
