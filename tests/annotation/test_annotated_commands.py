"""The commands write and read trees with gaps, heads, functions and offsets."""

import json
import math
from pathlib import Path

import conllu
import pytest

import dopgpu
from dopgpu.cli import main

TAGGED = "(TOP (S (NP-SB (N-HD 0=Ann)) (VP-HD (V-HD 1=woke) (P-SV 3=up)) (NP-OA (N-HD 2=Bob))) (punct 4=.))"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path, toy_file):
    def call(command):
        main(command.split())
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    Path("toy").write_text(toy_file.read_text())
    Path("text").write_text("Ann woke Bob up .\n")
    call("train toy --discontinuous --function-tags -o model")
    return call


def test_each_command_gives_whole_trees(run):
    assert run("parse model text") == f"{TAGGED}\n"
    assert json.loads(run("parse model text --jsonl"))["tree"] == TAGGED
    assert json.loads(run("sample model text"))["trees"][0]["tree"] == TAGGED
    assert json.loads(run("sample model text --output-format export"))["trees"][0]["tree"].startswith("#BOS 1\nAnn\tN")
    assert json.loads(run("explain model text --jsonl"))["tree"] == TAGGED
    assert all(" 0=" in line and "*" not in line for line in run("generate model").splitlines())
    assert "=" not in run("parse model text --output-format brackets")
    scores = [json.loads(line)["log_prob"] for line in run("score model toy").splitlines()]
    assert scores == pytest.approx(dopgpu.load("model").score(Path("toy").read_text().splitlines()))
    assert all(map(math.isfinite, scores))


@pytest.mark.parametrize("output_format", ["discbracket", "export"])
def test_parses_and_conversions_are_read_back(run, output_format):
    for _ in range(2):  # the second run replaces the first one's file
        run(f"parse model toy --input-format trees --output-format {output_format} -o parsed")
    scores = json.loads(run("eval toy parsed --function-tags --json"))
    assert (scores["f1"], scores["gaps"]["matched_brackets"], scores["functions"]["f1"]) == (100, 7, 100)
    assert "-- Phrases with a gap, all --" in run("eval toy parsed")
    run(f"convert toy --function-tags --output-format {output_format} -o converted")
    assert run("convert converted --function-tags --discontinuous") == Path("toy").read_text()


def test_conllu_has_heads_functions_and_offsets(run):
    Path("raw").write_text("\nAnn woke  Bob up.\n")
    Path("rules").write_text("S left VP\nVP left V\nTOP left S\n")
    block = run("parse model raw --tokenize --output-format conllu --heads rules")
    assert block.lstrip("\n").split("\n") == [
        "# sent_id = 2",
        "1\tAnn\t_\t_\tN\t_\t2\tSB\t_\tTokenRange=1:4",
        "2\twoke\t_\t_\tV\t_\t0\troot\t_\tTokenRange=5:9",
        "3\tBob\t_\t_\tN\t_\t2\tOA\t_\tTokenRange=11:14",
        "4\tup\t_\t_\tP\t_\t2\tSV\t_\tTokenRange=15:17",
        "5\t.\t_\t_\tpunct\t_\t2\tdep\t_\tTokenRange=17:18",
        "",
        "",
    ]
    root = conllu.parse(block)[0].to_tree()
    assert (root.token["form"], [child.token["form"] for child in root.children]) == ("woke", ["Ann", "Bob", "up", "."])
    converted = run("convert toy --function-tags --output-format conllu --heads rules")
    assert [row.split("\t")[6] for row in converted.splitlines()[1:6]] == ["2", "0", "2", "2", "2"]
    with pytest.raises(SystemExit, match="2"):
        run("parse model text --heads guess")


@pytest.mark.parametrize("command", ["parse --jsonl", "sample", "analyze"])
def test_json_lines_have_offsets(run, command):
    Path("raw").write_text("Ann woke Bob up. Bob woke\nup Ann.\n")
    records = map(json.loads, run(f"{command} model raw --input-format paragraphs").splitlines())
    assert [record["offsets"][2] for record in records] == [[9, 12], [26, 28]]
