"""Defect files that list whole rows and columns, and files that gzip has packed."""

import gzip

import numpy as np
import pytest
from helpers import HW, linear

import torch_xbar as xb
from torch_xbar.cli import main


def read(tmp_path, content, **options):
    (tmp_path / "dead.csv").write_text(content)
    return xb.read_defects(tmp_path / "dead.csv", **options)


def lines(rows=(), cols=(), value=0):
    siemens = np.full((6, 5), np.nan)
    siemens[list(rows)], siemens[:, list(cols)] = value, value
    return siemens


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("dead rows\n0\n3\n", lines([0, 3])),
        ("Wafer 7\n\nrow\n0\n3\n", lines([0, 3])),
        ("dead_columns\n0, 4\n", lines(cols=[0, 4])),
        ("dead_rows,dead_cols\n0,2\n3,\n", lines([0, 3], [2])),
        ("Dead Row;Dead Column\n;0\n3.0;2\n", lines([3], [0, 2])),
        ("BL,status\n0,dead\n1,OK\n4,open\n", lines(cols=[0, 4])),
        ("Dead rows:\n0\n3\nDead columns:\n2\n", lines([0, 3], [2])),
        ("row,state\n0,ON\n", lines([0], value=2)),
        ("# probed twice\nrow 0\nrow 3\ncol 2\n", lines([0, 3], [2])),
        ('type,index\n"row",0\n"column",2\n', lines([0], [2])),
        ("dead rows: 0, 2-4\ndead columns: none\n", lines([0, 2, 3, 4])),
        ("WL0 open\nBL2 dead\n", lines([0], [2])),
        ("row,col,state\n0,*,open\nall,2,open\n0,1,ON\n", lines([0], [2])),
        ("dead rows\n0.000e+00\n3.000e+00\nnan\n", lines([0, 3])),
        ("dead rows\n", lines()),
    ],
)
def test_whole_lines(tmp_path, content, expected):
    np.testing.assert_array_equal(read(tmp_path, content).resolve((6, 5), 1, 2), expected)


def test_they_count_from_the_index_base_and_must_fit(tmp_path):
    with pytest.raises(ValueError, match="index_base"):
        read(tmp_path, "dead rows\n1\n6\n")
    np.testing.assert_array_equal(
        read(tmp_path, "row\n1\n6\n", index_base=1).resolve((6, 5), 1, 2), lines([0, 5])
    )
    with pytest.raises(ValueError, match="line 3: column 5 is outside the 6×5"):
        read(tmp_path, "dead cols\n0\n5\n").resolve((6, 5), 1, 2)
    with pytest.raises(ValueError, match="line 1: '4-2' is not a span"):
        read(tmp_path, "dead rows: 4-2\n")
    with pytest.raises(ValueError, match="needs the number of its row"):
        xb.DefectMap.from_cells([("*", "*", "open")])


@pytest.mark.parametrize("content", ["rows 6\ncols 5\n", "dead rows\n0\nthree\n", "dead rows\n0\n2.5\n"])
def test_what_only_looks_like_them_is_refused(tmp_path, content):
    with pytest.raises(ValueError, match=r"dead\.csv"):
        read(tmp_path, content, index_base=0).resolve((9, 9), 1, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bad_row,bad_col,state\n0,3,on\n5,7,off\n", "layout"),
        ("bad_row,bad_col\n0,3\n5,7\n", "could be one cell, or a dead row and a dead column"),
        ("dead rows\n0\n0\n1\n0\n", "line 3: a line is listed again"),
    ],
)
def test_cells_and_masks_are_not_taken_for_lines(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_title_that_speaks_of_dead_rows_changes_nothing(tmp_path):
    assert read(tmp_path, "Dead rows\nrow,col,state\n0,1,ON\n").count == 1
    assert read(tmp_path, "Dead rows\n0,0\n1,1\n0,0\n", unit="0=ok,1=open").count == 2


def test_a_chip_is_mapped_around_them(tmp_path):
    found, hardware = read(tmp_path, "row 0\ncol 2\n"), HW(tile=(6, 5), fixed_tiles=True, spare_rows=1)
    assert "1 whole row, 1 whole column" in repr(found)
    (tile,) = xb.convert(linear(5, 4), hardware, defects=found).tiles()
    assert (tile.inputs[0], tile.outputs[2], int(tile.stuck.sum())) == (-1, -1, 10)


def test_the_command_counts_them_once_it_has_the_size(tmp_path, capsys):
    read(tmp_path, "row 0\ncol 2\n")
    command = ["defects", "--defects", str(tmp_path / "dead.csv")]
    assert main(command) == 1 and "--shape" in capsys.readouterr().err
    assert main([*command, "--shape", "6x5"]) == 0 and "10 of 6×5" in capsys.readouterr().out


def test_a_packed_map_is_read_in_a_folder_too(tmp_path):
    (tmp_path / "fc.tile1.csv.gz").write_bytes(gzip.compress(b"row,col,state\n0,1,ON\n"))
    assert xb.read_defects(tmp_path)["fc"][1].count == 1
    (tmp_path / "vast.csv.gz").write_bytes(gzip.compress(bytes(129 << 20), 1))
    with pytest.raises(ValueError, match="unpacks to more than"):
        xb.read_defects(tmp_path / "vast.csv.gz")
