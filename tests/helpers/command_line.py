"""The command line, run in this process so that compiled code is shared."""

import json

from typer.testing import CliRunner

from jaxorpd.cli import app

# Every quick run has this one shape, so that it compiles once.
QUICK = ("--algorithm", "pso", "--population", "40", "--iterations", "40")


def run(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


def run_json(*arguments, exit_code=0):
    done = run(*arguments, "--json")
    assert done.exit_code == exit_code, done.stderr
    return json.loads(done.stdout, parse_constant=_refuse)


def refusal(*arguments):
    """The one message of a command that must refuse its input."""
    done = run(*arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    [message] = [line for line in done.stderr.splitlines() if not line.startswith("warning: ")]
    assert message.startswith("error: ")
    return message


def _refuse(constant):
    raise ValueError(f"{constant} is not JSON")
