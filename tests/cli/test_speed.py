import pandas as pd
import pytest

from gpuexpr.cli import speed

TINY = ("doctor", "--speed", "--size", 0.0001, "--no-report")


def table():
    return pd.read_csv("gpuexpr-doctor/speed.tsv", sep="\t")


def test_without_a_card_it_times_the_cpu(cli):
    status, text = cli(*TINY, "--device", "cpu")
    assert status == 0 and "| 15 neighbours | " in text and "GPU, warm" not in text
    assert table()["work"].nunique() >= 8 and set(table()["dtype"]) == {"float64", "float32"}
    assert (table()[["cpu_first", "cpu_warm"]] > 0).all(axis=None) and set(table()["verdict"]) == {"CPU only"}


# EM with 20 components takes the emulator half a minute, and has tests of its own.
@pytest.mark.parametrize("work", speed.WORKS[:1] + speed.WORKS[2:], ids=lambda work: work.name)
def test_the_card_agrees(gpu, cli, monkeypatch, work):
    monkeypatch.setattr(speed, "WORKS", [work._replace(rows=1)])
    status, text = cli(*TINY)
    assert status == 0 and "on Emulated card" in text, text
    assert set(table()["verdict"]) == {"agrees"} and (table()["gain"] > 0).all()


def test_a_card_that_differs_or_fails_is_reported(gpu, cli, monkeypatch):
    wrong = speed.WORKS[0]._replace(name="wrong", run=lambda _, on: 1.0 + (on == "cpu"))
    monkeypatch.setattr(speed, "WORKS", [wrong, wrong._replace(name="crash", run=lambda _, on: 1 / (on == "cpu"))])
    status, text = cli(*TINY)
    assert status == 1 and "DIFFERS" in text and "FAILED: ZeroDivisionError" in text and "for wrong, crash" in text


def test_no_run_is_begun_once_the_time_is_spent(cli, monkeypatch):
    monkeypatch.setattr(speed, "_BUDGET", 0)
    status, text = cli(*TINY, "--device", "cpu")
    assert status == 0 and set(table()["verdict"]) == {"out of time"} and "smaller --size" in text
