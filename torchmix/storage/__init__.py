"""The files that torchmix itself writes: a run's arrays, its checkpoint, and its lock.

`arrays` has the .npz, CSV and NetCDF formats, and `checkpoint` what `resume=` needs. Both write
through `atomic`, so that no file is ever left half written. `locks` keeps two runs out of one
folder, and `sweep` holds finished runs for a report. Other programs' files belong to `importing`.
"""
