import json
from pathlib import Path

import jax
import numpy as np
import pytest

import rsjax as rs
from tests.cases import MODELS

VERSION_1 = Path(__file__).parents[1] / "data" / "model-v1.json"


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_comes_back_bit_for_bit(name, tmp_path):
    rs.save_model(MODELS[name], tmp_path / "model.json")
    assert_same(rs.load_model(tmp_path / "model.json"), MODELS[name])


def test_a_file_of_version_1_opens_whole():
    expected = rs.Model(
        rs.Heston(0.02, 5, [0.015, 0.07], 0.1, -0.5),
        generator=[[-0.5, 0.5], [0.45, -0.45]],
        regime=[0.25, 0.75],
        jumps=rs.KouJumps(rs.CIR(0.3, 6.5, [0.9, 2], 0.65), 0.5, 0.012, 0.1),
        rate=rs.HullWhite(0.02, 0.1, [0.025, 0.005], [0.04, 0.06]),
        dividend=[0.01, 0.02],
        switch_jumps=[[0, -0.1], [0.05, 0]],
        curves=rs.Curves([0.5, 1], [0.98, 0.96], [1.01, 1.02]),
    )
    assert_same(rs.load_model(VERSION_1), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_by_a_windows_editor_opens(encoding, tmp_path):
    (tmp_path / "model.json").write_text(VERSION_1.read_text(), encoding, newline="\r\n")
    assert_same(rs.load_model(tmp_path / "model.json"), rs.load_model(VERSION_1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"dividend"', '"dividends"', "unknown key 'dividends' in the model"),
        ('"rho"', '"correlation"', r"unknown key 'correlation' in diffusion \(heston\)"),
        ('"v0": 0.02, ', "", "lacks the key 'v0'"),
        ('"version": 1', '"version": 2', "version 2 is newer"),
        ('"version": 1', '"version": "1"', "version must be 1"),
        ("rsjax-model", "other", "not a model file"),
        ('"heston"', '"sabr"', "the type of diffusion must be one of"),
        ('"dividend"', '"rate": 0, "dividend"', "'rate' is given twice"),
        ('"rho": -0.5', '"rho": NaN', "rho must be finite"),
        ('"rho": -0.5', '"rho": null', "rho must be a number"),
        ('"rho": -0.5', '"rho": -0,5', "not valid JSON at line 6"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(old, new, message, tmp_path):
    (tmp_path / "faulty.json").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"faulty.json: .*{message}"):
        rs.load_model(tmp_path / "faulty.json")


@pytest.mark.parametrize("content", [b"", b"\x89PNG\r\n\x1a\n\xff", b"[]", b"[" * 100_000])
def test_another_kind_of_file_is_refused(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match="other: "):
        rs.load_model(tmp_path / "other")


def test_an_invalid_model_leaves_the_old_file(tmp_path):
    path = tmp_path / "model.json"
    rs.save_model(MODELS["heston"], path)
    with pytest.raises(ValueError, match="must be"):
        rs.save_model(jax.tree.map(lambda leaf: leaf * np.nan, MODELS["heston"]), path)
    assert json.loads(path.read_text())["diffusion"]["kappa"] == 4
    assert list(tmp_path.iterdir()) == [path]
