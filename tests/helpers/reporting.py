"""Finding what a report holds, and editing the stored runs that it is made from."""

import json

import pandas


def item(report, kind, name, section=""):
    sections = [each for each in report.sections if each.title.endswith(section)]
    return next(i for s in sections for i in s.items if isinstance(i, kind) and i.name == name)


def rows(table):
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


def edit_runs(folder, algorithm, change, seeds=range(5)):
    table = pandas.read_csv(folder / "runs.csv")
    for file in table["file"][(table["algorithm"] == algorithm) & table["seed"].isin(seeds)]:
        record = json.loads((folder / file).read_text())
        change(record)
        (folder / file).write_text(json.dumps(record))


def make_infeasible(record):
    record["best"] |= {"feasible": False}
    record["best"]["objectives"]["loss"] = 0.001
    record["best"]["violations"] = [{"what": "vm_min", "where": 30, "value": 0.9, "limit": 0.95}]
    record["history"]["violation"] = [1.0] * len(record["history"]["violation"])
    record["front"] = []


def paragraphs(report):
    return " ".join(i for each in report.sections for i in each.items if isinstance(i, str))
