"""What a file declares, and the key that settles what it does not."""

import re

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from fields import PROBLEM, U, V, X, Y, check, dedalus_task, save
from hydra.core.override_parser.overrides_parser import OverridesParser

from torchmix import InputError
from torchmix.tasks.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = {"y": Y, "x": X}
XX, YY = np.meshgrid(X, Y)
PACKED = 1e-4  # int16 in steps of 1e-5, on values of about 0.1


def pasted(path, message, **options):
    """That it is refused, and is read with the key that the refusal proposes."""
    with pytest.raises(InputError, match=message) as refusal:
        PROBLEM.load_control(path, **options)
    typed = re.search("'(init_names=.*)'$", str(refusal.value))[1]
    check(path, init_names=OverridesParser.create().parse_override(typed).value(), **options)


def table(folder, header, *columns, footer=""):
    rows = np.column_stack([np.ravel(column) for column in columns])
    np.savetxt(folder / "a.txt", rows, "%.9g", " ", header=header, footer=footer, comments="")
    return folder / "a.txt"


@pytest.mark.parametrize("kind", ["npz", "nc", "mat", "h5", "csv"])
def test_unknown_names(tmp_path, kind):
    path = save(tmp_path, kind, {"posy": Y, "posx": X}, {"v_mean": V, "u_mean": U})
    pasted(path, "it holds.*v_mean")


def test_ambiguous_files(tmp_path):
    np.savez(path := tmp_path / "a.npz", **GRID, u=np.stack([V, U]))
    pasted(path, "does not label its components")
    np.savez(path, **GRID, u=np.stack([U] * 24), v=np.stack([V] * 24))
    pasted(path, "axes are ambiguous", snapshot=0)
    flow = GRID | {"u": U, "v": V}
    scipy.io.savemat(path, {"early": flow, "late": flow | {"x": 2 * X}}, appendmat=False)
    pasted(path, "velocity is ambiguous")
    pasted(table(tmp_path, "x [mm] y [mm] u v x [m] y [m]", XX, YY, U, V, XX / 9, YY / 9), "ambig")
    with pytest.warns(UserWarning, match="holds 5, but"):
        pasted(table(tmp_path, "", XX, YY, U, V, U), "no line names")


def test_stages_of_one_field(tmp_path):
    stages = {"u_original": U, "v_original": V, "u_filtered": U, "v_filtered": V}
    check(save(tmp_path, "mat", GRID, stages))
    pasted(save(tmp_path, "mat", GRID, stages | {"u_filtered": 2 * U}), "u_filtered")


def test_labels_with_spaces_and_columns_of_indices(tmp_path):
    check(table(tmp_path, "x [m] y [m] u [m/s] v [m/s] Vector type [-]", XX, YY, U, V, 1 + 0 * U))
    header, counts = "x y x (mm)[mm] y (mm)[mm] U[m/s] V[m/s]", np.indices(U.shape)[::-1]
    check(table(tmp_path, header, *counts, XX, YY, U, V, footer='DATASETAUXDATA a="1, 0.5 ms"'))
    check(table(tmp_path, "", V, U, YY, XX), init_names={"x": 4, "y": 3, "u": 2, "v": 1})


def test_packing_counts_under_any_name(tmp_path):
    packing = {"scale_factor": 1e-5, "add_offset": 0.01, "_FillValue": -32768}
    data = xarray.Dataset({"u": (("y", "x"), U), "v": (("y", "x"), V)}, GRID)
    encoding = {name: packing | {"dtype": "int16"} for name in "uv"}
    data.to_netcdf(tmp_path / "a.h5", encoding=encoding, engine="netcdf4")
    check(tmp_path / "a.h5", tolerance=PACKED)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(GRID)
        for name, values in (("u", U), ("v", V)):
            file[name] = np.round((values - 0.01) / 1e-5).astype("int16")
            file[name].attrs.update(packing)
        file["u"][9, 9] = -32768
    with pytest.warns(UserWarning, match="at 1 of"):
        check(tmp_path / "a.nc", tolerance=PACKED)


def test_declared_orders(tmp_path):
    grid = {"y": Y, "x": X, "c": ["v", "u"]}
    xarray.Dataset({"u": (("c", "y", "x"), [V, U])}, grid).to_netcdf(tmp_path / "a.nc")
    check(tmp_path / "a.nc")
    np.savez(tmp_path / "a.npz", **GRID, u=np.stack([V, U], -1), components=["y", "x"])
    check(tmp_path / "a.npz")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        grids = {"constant": np.zeros(1), "x": X, "z": Y}
        dedalus_task(file, "u", np.stack([0 * U.T, U.T, V.T])[:, None], grids)
    check(path, snapshot=0)


def test_declarations_that_contradict_each_other(tmp_path):
    fields = {name: (("y", "x"), a, {"axes": "x y"}) for name, a in (("u", U), ("v", V))}
    xarray.Dataset(fields, GRID).to_netcdf(tmp_path / "a.nc")
    pasted(tmp_path / "a.nc", r"both as \(y, x\) and as \(x, y\)")


@pytest.mark.parametrize(
    "names", [3, "u", {"speed": "u"}, {"axes": "xx"}, {"u": "absent"}, {"axes": "tzyx"}]
)
def test_bad_names_are_refused(tmp_path, names):
    with pytest.raises(InputError, match=r"init_names has|no array has the 4 axes"):
        PROBLEM.load_control(save(tmp_path, "npz", GRID, {"u": U, "v": V}), init_names=names)


def test_the_key_is_a_plain_setting():
    settings = Settings(init_names={"v": "b", "u": "a"}, nx=16, ny=16, kernels="torch")
    assert not settings.targets()
    assert not Settings(**vars(settings)).differences(settings)
