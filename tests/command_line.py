"""Runs the installed `chirpline` command as a user does."""

import csv
import os
import subprocess
import sysconfig

SCRIPTS = sysconfig.get_path("scripts")


def environment(**changes):
    return os.environ | {"PATH": SCRIPTS + os.pathsep + os.environ["PATH"]} | changes


def chirpline(*words, cwd, status=0, **variables):
    done = subprocess.run(
        ["chirpline", *map(str, words)],
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done


def candidates(folder):
    with (folder / "candidates.csv").open() as file:
        return list(csv.DictReader(file))
