"""`gpuncc check` passes on a sound engine, and says so when one is wrong."""

import re

import numpy as np
import pytest

from gpuncc._cli.check_jobs import JOBS
from gpuncc._engines.cuda import program
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from tests.engines.cuda.fixtures import machine  # noqa: F401


def results(report):
    return dict(re.findall(r"^\| ([\w-]+) +\| +(ok|unsure|FAILED) \|", report, re.MULTILINE))


def test_the_cpu_engine(shell):
    report = shell.text("check --quick --device cpu tiles locate")
    assert "Checking the CPU engine on cpu" in report
    assert results(report) == {"tiles": "ok", "locate": "ok"}


@pytest.mark.slow
@pytest.mark.usefixtures("machine")
def test_every_job_on_a_gpu(shell):
    report = shell.text("check --quick")
    assert "Checking the CUDA engine on cuda:0" in report
    assert results(report) == dict.fromkeys(JOBS, "ok")


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda maps: maps + 1e-3, "differs"),
        (lambda maps: maps * np.nan, "differs"),
        (lambda maps: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_wrong_job_fails_and_the_rest_go_on(shell, monkeypatch, spoil, cause):
    shell.text("check --quick locate")
    scores = CudaScorer.scores
    monkeypatch.setattr(CudaScorer, "scores", lambda self, chunk, out: spoil(scores(self, chunk)))
    status, report, error = shell.run("check --quick tiles locate")
    assert (status, results(report)) == (1, {"tiles": "FAILED", "locate": "ok"})
    assert cause in report
    assert "1 of 2 jobs failed" in error


@pytest.mark.usefixtures("machine")
def test_giving_way_to_the_portable_engine_is_a_failure(shell, monkeypatch):
    monkeypatch.setattr(program, "_proven", {})
    monkeypatch.setattr(program.Program, "untried", lambda *_: 1 / 0)
    status, report, _ = shell.run("check --quick tiles locate")
    assert (status, results(report)) == (1, {"tiles": "FAILED", "locate": "unsure"})
    assert "failed their check on cuda:0" in report


def test_mistakes(shell):
    assert "no job 'tile'; choose from tiles," in shell.error("check tile")
    assert "device" in shell.error("check --device tpu")
