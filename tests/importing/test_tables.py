"""Text tables, as PIV programs, spreadsheets and Windows save them."""

import zipfile

import numpy as np
import pytest
from fields import CASE, CELLS, LX, PROBLEM, U_STAGGERED, V_STAGGERED, X_CELLS, U, V, X, Y, check
from helpers import reference_velocity
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmix import InputError
from torchmix.importing import readers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def points(x, y, *fields):
    return np.stack([a.ravel() for a in (*np.meshgrid(x, y), *fields)], 1)


def text(header, rows, separator=",", style=".9g"):
    return (
        "\n".join([header, *(separator.join(f"{a:{style}}" for a in row) for row in rows)]) + "\n"
    )


ROWS = points(X, Y, U, V)
CSV = text("x,y,u,v", ROWS)
MEASURED = ROWS * [25, 25, 0.3, 0.3] + [25 * LX, 25, 0, 0]
UNITS = {"init_height": (0, 50), "init_speed": 0.3}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "field.txt").write_text(content, "utf-8")
        return tmp_path / "field.txt"

    return save


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "\t\t", " ", "    "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(4)),
    label=st.sampled_from(["{}", "{} [mm]", "{}(mm)", '"{}"', "{}_mm"]),
    habits=st.sets(st.sampled_from(["commas", "title", "comment", "upper", "trailing", "gaps"])),
)
def test_any_mix_of_habits(tmp_path_factory, separator, encoding, newline, order, label, habits):
    names = [label.format(("XYUV" if "upper" in habits else "xyuv")[n]) for n in order]
    rows = np.random.default_rng(0).permutation(ROWS)[:, order]
    content = text("# " * ("comment" in habits) + separator.join(names), rows, separator)
    if "commas" in habits and "," not in separator:
        content = content.replace(".", ",")
    content = content.replace("\n", separator * ("trailing" in habits) + "\n")
    content = content.replace("\n", "\n\n" if "gaps" in habits else "\n")
    content = "Mesure été 2024, run 3; x, y, u, v\n\n" * ("title" in habits) + content
    path = tmp_path_factory.mktemp("table") / "field.csv"
    path.write_bytes(content.replace("\n", newline).encode(encoding))
    check(path)


@pytest.mark.parametrize(
    ("header", "separator", "more"),
    [
        ("# x\ty\tu\tv\tflags\tmask", "\t", [0, 0]),
        ("PIVlab\nFRAME: 1\nx [m],y [m],u [m/s],v [m/s],Vector type [-]", ",", [1]),
        ("x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];Velocity |V| [m/s]", ";", [1]),
        ('TITLE = "B1"\nVARIABLES = "x", "y", "Vx",\n"Vy", "isValid"\nZONE I=24, J=65', " ", [1]),
        ('TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", ZONE I=24', ", ", [1]),
        ("Run,12,2024,500\nx,y,u,v", ",", []),
        ("# x y u v\n# taken at time 3", " ", []),
        ("% columns: x y u v\n% in mm and m/s", " ", []),
        ("x,y,u,v,U,V\nmm,mm,m/s,m/s,m/s,m/s", ",", [1, 2]),
    ],
)
def test_the_headers_of_piv_programs(saved, header, separator, more):
    rows = np.c_[MEASURED, np.tile(more, (len(ROWS), 1))]
    check(saved(text(header, rows, separator)), **UNITS)


def test_a_davis_header_names_no_columns(saved):
    header = '#DaVis 8.1 2D-vector 16 24 65 "position" "mm" "position" "mm" "velocity" "m/s"'
    check(saved(text(header, MEASURED, "\t").replace(".", ",")), **UNITS)


def test_unnamed_columns(saved):
    check(saved(text(",x,y,u,v", np.c_[np.arange(len(ROWS)), ROWS])))
    with pytest.warns(UserWarning, match="read as x, y, u, v"):
        check(saved(text("", ROWS, " ")))


def test_rounded_coordinates_are_restored(saved):
    rows = np.c_[ROWS[:, :2].round(2), ROWS[:, 2:]]
    check(saved(text("x,y,u,v", rows)), tolerance=5e-3)  # half of the last digit
    jitter = 1e-12 * np.random.default_rng(0).standard_normal(ROWS.shape)
    check(saved(text("x,y,u,v", ROWS + jitter, style=".17g")))


def test_frames(saved):
    frames = [np.c_[np.full(len(ROWS), t), ROWS * [1, 1, t, t]] for t in (2, 1, 3)]
    check(saved(text("time,x,y,u,v", np.concatenate(frames))), scale=2, snapshot=1)


def test_staggered_columns_and_rows(saved):
    u, v = points(X, CELLS, U_STAGGERED), points(X_CELLS, Y, V_STAGGERED)
    rows = np.r_[np.insert(u, 3, np.nan, 1), np.insert(v, 2, np.nan, 1)]
    check(saved(text("x,y,u,v", rows).replace("nan", "")))
    padded = np.r_[u, np.full((len(v) - len(u), 3), np.nan)]
    check(saved(text("x_u,y_u,u,x_v,y_v,v", np.c_[padded, v]).replace("nan", "")))


def test_masks_and_flags(saved):
    y = np.linspace(-1.125, 1.125, 73)
    rows = points(X, y, *reference_velocity(CASE, X, y))
    mask = np.abs(rows[:, 1]) >= 1
    rows = np.c_[rows[:, :2], rows[:, 2:] * ~mask[:, None], mask]
    check(saved(text("x,y,u,v,mask", rows)), init_height=[-1, 1])
    rows[500, 4] = 1
    with pytest.warns(UserWarning, match="flags 1 of its"):
        check(saved(text("x,y,u,v,mask", rows)), init_height=[-1, 1])
    rows[500, 2:4] = 0
    with pytest.warns(UserWarning, match="masked or missing values at 1 of"):
        # One point in 1512, filled to within a hundredth
        check(saved(text("x,y,u,v,mask", rows)), tolerance=0.01 / 1512**0.5, init_height=[-1, 1])
    rows[:, 2:4] = points(X, y, *reference_velocity(CASE, X, y))[:, 2:]
    with pytest.warns(UserWarning, match="8 rows beyond the walls"):
        check(saved(text("x,y,u,v", rows[:, :4])), init_height=[-1, 1])


def test_a_missing_band_is_announced(saved):
    with pytest.warns(UserWarning, match="no rows from y=-0.0625 to 0.0625"):
        check(saved(text("x,y,u,v", ROWS[np.abs(ROWS[:, 1]) > 0.05])))


def test_a_stated_speed_that_is_not_rescaled_is_announced(saved):
    path = saved(text("x [mm],y [mm],u [m/s],v [m/s]", MEASURED))
    with pytest.warns(UserWarning, match="u in m/s.*init_speed="):
        check(path, scale=0.3, init_height=[0, 50])


def test_a_table_has_the_axes_that_it_names(saved):
    rows = points(X, [0.0, 1.0, 2.0], U[:3], V[:3])
    contents = readers.read(saved(text("x t u_bottom u_top", rows, " ")))
    assert contents["u_top"].axes == ("t", "x")
    np.testing.assert_allclose(contents["u_top"].values, V[:3], atol=1e-9)


def edited(line):
    lines = CSV.split("\n")
    return "\n".join([*lines[:99], line.format(*lines[99].split(",")), *lines[100:]])


BAD = {
    "line 100 has 'oops' for u": edited("{},{},oops,{}"),
    "line 100 has '1,234' for u": edited('{},{},"1,234",0'),
    "line 100 has 5 values": edited("{},{},{},{},1"),
    "line 100 has no y": edited("{0},,{2},{3}"),
    "lines 100 and 101 are at the same point": edited("{0},{1},{2},{3}\n{0},{1},0,0"),
    "declares 24 x 66 points.*24 x 65": text("VARIABLES=x,y,u,v\nZONE I=24, J=66", ROWS, " "),
    "not a rectangular grid": text("x,y,u,v", np.random.default_rng(0).random((99, 4))),
    "header names 4 columns.*semicolons": text("x,y,u,v", ROWS, style=".3f").replace(".", ","),
    "no line names the coordinates": text("b,a,c,d", ROWS),
    "no array named v.*it holds x, y, u, p": text("x,y,u,p", ROWS),
    "u is ambiguous": text("x,y,u,v,u", np.c_[ROWS, ROWS[:, 0]]),
    "x in mm, y in m": text("x [mm],y [m],u,v", ROWS),
    "init_height=.*init_speed=": text("x,y,u,v", MEASURED),
    "three-dimensional": text("z,x,y,u,v", [[z, *row] for z in (0, 1) for row in ROWS]),
    "too few rows": text("x,y,u,v", ROWS[:1]),
    "BLOCK": text("VARIABLES = x, y, u, v\nZONE DATAPACKING=BLOCK", ROWS, " "),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_tables_are_named(saved, message):
    with pytest.raises(InputError, match=rf"init=.*field.txt.*{message}"):
        PROBLEM.load_control(saved(BAD[message]))


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as file:
        file.writestr("[Content_Types].xml", "<Types/>")
    with pytest.raises(InputError, match="save the sheet as CSV"):
        PROBLEM.load_control(tmp_path / "a.xlsx")
