"""Two gloo ranks on this machine."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch

import dopgpu
from dopgpu.cli import main
from dopgpu.runtime import ranks
from dopgpu.runtime.ranks import Ranks

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A model and sentences in the working folder, and flags under which they make many batches."""
    monkeypatch.chdir(tmp_path)
    trees = dopgpu.demo_treebank()
    dopgpu.train(trees).save("m.dop")
    lines = [" ".join(tree.leaves()[number % 3 :]) for number in range(80) for tree in trees]
    (tmp_path / "few.txt").write_text("\n".join([*lines[:150], "", "the"]))
    (tmp_path / "many.txt").write_text("\n".join(lines))
    return ["--samples", "100", "--seed", "7", "--memory", "8M", "--threads", "1"]


def same_alone_and_on_two_ranks(arguments):
    main([*arguments, "-o", "one"])
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    place = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    subprocess.run([*torchrun, *place, "-m", "dopgpu", *arguments, "-o", "two"], env=os.environ | LOOPBACK, check=True)
    return Path("two").read_bytes() == Path("one").read_bytes()


def test_two_ranks_write_one_table_of_surprisals(job):
    """The threshold is so high that many sentences are read again."""
    dopgpu.train(dopgpu.demo_treebank(), unknown="classes").save("m.dop")
    assert same_alone_and_on_two_ranks(["surprisal", "m.dop", "few.txt", "--prune", "0.3", "--threads", "1"])
    assert Path("two").read_text().count("</s>") == 151


@pytest.mark.parametrize("command", [["parse", "--jsonl"], ["sample"]])
def test_two_ranks_write_the_same_bytes_as_one(job, tmp_path, command):
    assert same_alone_and_on_two_ranks([*command, "m.dop", "few.txt", *job])
    assert [json.loads(line)["line"] for line in (tmp_path / "two").read_text().splitlines()] == list(range(1, 153))


# The limits are cut so that the test is quick; `test_the_limits_add_up_to_less_than_a_minute` has the real ones.
IMPATIENT = """
import datetime, dopgpu.cli, dopgpu.runtime.ranks as ranks
ranks._SILENCE, ranks._GRACE_SECONDS = datetime.timedelta(seconds=5), 1
dopgpu.cli.run()
"""


@pytest.mark.parametrize("death", ["SIGKILL", "SIGSTOP"])  # a stopped process is as silent as a lost machine
def test_a_rank_that_dies_fails_the_run_and_it_resumes(death, job, tmp_path):
    arguments = ["parse", "m.dop", "many.txt", "--no-fallback", *job]
    team = os.environ | LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    command = [sys.executable, "-c", IMPATIENT, *arguments, "-o", "two"]
    first, second = (
        subprocess.Popen(command, env=team | {"RANK": rank}, stderr=subprocess.PIPE, text=True) for rank in "01"
    )
    out = tmp_path / "two"
    while first.poll() is None and not (out.exists() and out.stat().st_size):
        time.sleep(0.01)
    second.send_signal(getattr(signal, death))
    try:
        _, err = first.communicate(timeout=120)
    finally:
        for process in (first, second):
            process.kill()
        second.communicate()
    assert first.returncode == 2
    assert "another rank has stopped" in err
    assert "Traceback" not in err
    main([*arguments, "-o", "two", "--resume"])
    main([*arguments, "-o", "one"])
    assert out.read_bytes() == (tmp_path / "one").read_bytes()


def test_tasks_are_shared_by_cost():
    costs, taken = [1, 9, 2, 3, 4], {}

    class Recording(Ranks):
        def gather(self, value):
            taken[self.rank] = sorted(value.values())
            return [dict(enumerate(costs))]

    for rank in range(2):
        assert Recording(rank, 2).share(costs, costs, list) == costs
    assert taken == {0: [1, 9], 1: [2, 3, 4]}


def test_the_limits_add_up_to_less_than_a_minute():
    assert ranks._BEAT_SECONDS + ranks._SILENCE.total_seconds() + ranks._GRACE_SECONDS < 60


def test_gpu_ranks_join_over_gloo(monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    with (
        mock.patch("torch.cuda.set_device") as set_device,
        mock.patch("torch.distributed.init_process_group", side_effect=RuntimeError("enough")) as join,
        pytest.raises(dopgpu.DopError, match="enough"),
        ranks.joined(torch.device("cuda:1")),
    ):
        pass
    assert (join.call_args.args, set_device.call_args.args) == (("gloo",), (torch.device("cuda:1"),))


def test_every_rank_has_work_when_one_batch_would_hold_it_all():
    trees, taken = dopgpu.demo_treebank(), {}
    model = dopgpu.train(trees).to(memory=2**36)

    class Counting(Ranks):
        def gather(self, value):
            taken[self.rank] = len(value)
            return [dict.fromkeys(range(len(trees)), 0.0)]

    for rank in range(8):
        token = ranks.sentence_sharing.set(Counting(rank, 8))
        model.score(trees)
        ranks.sentence_sharing.reset(token)
    assert sum(taken.values()) == len(trees)
    assert min(taken.values()) >= 4


def test_ranks_that_share_sentences_need_one_kind_of_device(monkeypatch):
    """`auto` can give one rank the CPU, which would read other windows of the input than the rest."""
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(ranks, "distributed", mock.Mock(get_rank=lambda: 0, get_world_size=lambda: 2))
    monkeypatch.setattr(ranks, "_Heartbeat", mock.Mock())
    monkeypatch.setattr(Ranks, "gather", lambda _, kind: [kind, "cuda"])
    joining = ranks.joined(torch.device("cpu"), share_sentences=True)
    with pytest.raises(dopgpu.DopError, match="one kind of device, not cpu and cuda"), joining:
        pass
