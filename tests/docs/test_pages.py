"""The manual's commands and code work. tests/pages.py says how a block is marked."""

import ast
import contextlib
import importlib
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from functools import cache

import pytest
import typer
from pydantic import ValidationError

import pages
from chirpline import InputError
from chirpline.arrays.telescope import TelescopeOptions
from chirpline.cli.main import _application
from chirpline.config.deployment import TOP_LEVEL, PointingOptions
from chirpline.config.registry import Registry
from chirpline.config.runtime import RuntimeOptions
from chirpline.config.tables import parse_settings
from chirpline.core.options import ConditioningOptions, SearchOptions
from command_line import environment
from pages import PAGES, ROOT, SHELLS, blocks_of, prose_of

TABLES = {
    "telescope": TelescopeOptions,
    "pointing": PointingOptions,
    "search": SearchOptions,
    "runtime": RuntimeOptions,
}


def each(chosen):
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def commands():
    return typer.main.get_command(_application([])).commands


@cache
def plugin_options():
    """By kind and name, with those of the examples."""
    registry = Registry()
    for path in sorted((ROOT / "plugins/examples").rglob("*.py")):
        registry.load_file(path)
    registry.load_all()
    return {(plugin.kind, plugin.name): plugin.provides.Options for plugin in registry.plugins}


def key_faults(model, table, name):
    """A fragment may lack keys, and so break the rules between them."""
    if model is None:
        return [f"no plugin provides {name}"]
    try:
        model.model_validate(table if isinstance(table, dict) else {})
    except ValidationError as error:
        unknown = [fault["loc"] for fault in error.errors() if fault["type"] == "extra_forbidden"]
        return [f"unknown key {'.'.join(map(str, (name, *path)))}" for path in unknown]
    except InputError as error:  # from a nested table that checks itself
        return [str(error)] if "not a known key" in str(error) else []
    return []


def table_faults(tables):
    options = plugin_options()
    for name, table in tables.items():
        if name not in (*TOP_LEVEL, "extends"):
            yield f"unknown table {name}"
        elif name in TABLES:
            yield from key_faults(TABLES[name], table, name)
        elif name == "refine":
            yield from key_faults(options["stage", "refine"], table, name)
        elif name == "source":
            kinds = [table["kind"]] if "kind" in table else [n for kind, n in options if kind == "source"]
            rest = {key: value for key, value in table.items() if key != "kind"}
            yield from min((key_faults(options.get(("source", k)), rest, name) for k in kinds), key=len)
        elif name in ("methods", "sinks", "conditioning"):
            for key, value in table.items():
                if name == "conditioning" and not isinstance(value, dict):
                    yield from key_faults(ConditioningOptions, {key: value}, name)
                else:
                    yield from key_faults(options.get((name.removesuffix("s"), key)), value, f"{name}.{key}")
    for method in tables.get("search", {}).get("methods", []):
        yield from key_faults(options.get(("method", method)), {}, method)


def command_faults(line):
    """Of each `chirpline` command in a line of shell. Words in capitals stand for the user's own."""
    for found in re.finditer(r"(?:^|[$;&|(] *|bin/|=\S* )chirpline +(?=([a-z].*))", line.strip()):
        lexer = shlex.shlex(found[1], posix=True, punctuation_chars=";&|")
        lexer.whitespace_split = True
        name, *words = lexer
        if name not in commands():
            yield f"no command {name}"
            continue
        flags = {"--help"}.union(*(each.opts + each.secondary_opts for each in commands()[name].params))
        for word, value in zip(words, [*words[1:], ""], strict=False):
            if word and not word.strip(";&|"):
                break
            flag = word.strip("[].").partition("=")[0]
            if re.match("--?[a-z]", flag) and flag not in flags:
                yield f"{name} has no {flag}"
            elif flag == "--method" and re.fullmatch("[a-z-]+", value):
                yield from table_faults({"methods": {value: {}}})
            elif flag == "--set" and re.match(r"(?!table\.)[a-z][^A-Z=]*=", value):
                yield from table_faults(parse_settings([value]))


def import_faults(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("chirpline"):
            wanted = [(node.module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "chirpline":
            wanted = [("chirpline", node.attr)]
        else:
            continue
        for module, name in wanted:
            if not (hasattr(importlib.import_module(module), name) or is_module(f"{module}.{name}")):
                yield f"{module} has no {name}"


def is_module(name):
    try:
        return bool(importlib.util.find_spec(name))
    except ModuleNotFoundError:
        return False


def block_faults(block):
    if block.language == "python":
        yield from import_faults(block.code)
    elif block.language == "toml":
        tables = tomllib.loads(block.code)
        yield from () if block.is_excused else table_faults(tables)
    elif block.language in (*SHELLS, "console", "text", "") and not block.is_output:
        for line in block.code.replace("\\\n", " ").splitlines():
            yield from command_faults(line)


@each(PAGES)
def test_commands_keys_and_names_exist(page):
    faults = [f"line {block.line}: {fault}" for block in blocks_of(page) for fault in block_faults(block)]
    for span in re.findall("`([^`]+)`", prose_of(page)):
        faults += [f"`{span}`: {fault}" for fault in command_faults(" ".join(span.split()))]
    assert not faults


@each(PAGES)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", re.sub("`[^`]+`", "", prose_of(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def run_page(page, folder):
    """The exit status and the output. Whatever the page left running is ended."""
    log = folder / "output.txt"
    (folder / "work").mkdir()
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, pages.__file__, page],
            cwd=folder / "work",
            env=environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        return process.wait(200), log.read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@each([page for page in PAGES if any(block.runs for block in blocks_of(page))])
@pytest.mark.slow
def test_blocks_run(page, tmp_path):
    status, output = run_page(page, tmp_path)
    assert status == 0, output


@pytest.mark.parametrize(
    ("language", "code", "fault"),
    [
        ("sh", "cd x && chirpline rnu d.toml", "no command rnu"),
        ("sh", "chirpline run d.toml \\\n  --wrokers 2 | tee --append log", "run has no --wrokers"),
        ("sh", "chirpline plan d.toml --method fourier", "no plugin provides methods.fourier"),
        ("text", "$ chirpline run d.toml --set 'search.dm=[1, 2]'", "unknown key search.dm"),
        ("toml", "[source]\nkind = 'dada'\nseed = 1", "unknown key source.seed"),
        ("toml", "[sinks.voevent]\nrle = 'test'", "unknown key sinks.voevent.rle"),
        ("python", "from chirpline.testing import check_all", "chirpline.testing has no check_all"),
    ],
)
def test_a_wrong_block_is_noticed(tmp_path, language, code, fault):
    (page := tmp_path / "page.md").write_text(f"Text.\n\n```{language}\n{code}\n```\n")
    (block,) = blocks_of(page)
    assert list(block_faults(block)) == [fault]


def test_blocks_run_in_order_as_marked_until_one_fails(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "<!-- file: a.txt -->\n```text\nfirst\n```\n"
        "<!-- not run: it fails -->\n```sh\nfalse\n```\n"
        "```python\nword = open('a.txt').read()\n```\n"
        "```python\nprint(word.upper(), flush=True)\n```\n"
        "```sh\nfalse | cat\ntrue\n```\n"
    )
    status, output = run_page(page, tmp_path)
    assert status == 1 and "FIRST" in output and "page.md:16: this block failed" in output


TABLE = "method   snr  time_s\ntree    50.0  0.2500\n...\n2 found at RA 70.100 in ... s\n"


@pytest.mark.parametrize(
    ("printed", "unmatched"),
    [
        ("method snr time_s\ntree 52.1 0.2503\nother 9.0 1.0\n2 found at RA 70.105 in 3.2 s", None),
        ("method snr time_s\ntree 40.0 0.2500\n2 found at RA 70.100 in 3 s", "tree    50.0  0.2500"),
        ("method snr time_s\ntree 50.0 0.2520\n2 found at RA 70.100 in 3 s", "tree    50.0  0.2500"),
        ("method snr time_s\nextra\ntree 50.0 0.2500\n2 found at RA 70.100 in 3 s", "tree    50.0  0.2500"),
        ("method snr time_s\ntree 50.0 0.2500\n2 found at RA 70.200 in 3 s", "2 found at RA 70.100 in ... s"),
        ("method snr time_s\ntree 50.0 0.2500\n3 found at RA 70.100 in 3 s", "2 found at RA 70.100 in ... s"),
        ("method snr time_s\ntree 50.0 0.2500\n2 found at RA 70.100 in 3 s\nmore", "(the end)"),
    ],
)
def test_output_is_compared_within_each_number_s_tolerance(printed, unmatched):
    assert pages.first_unmatched(TABLE, printed) == unmatched


def test_a_page_fails_if_it_shows_other_output(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "```sh\necho 3 found\n```\n<!-- output -->\n```text\n4 found\n```\n"
    )
    status, output = run_page(page, tmp_path)
    assert status == 1 and "differs from the page's at: 4 found" in output
