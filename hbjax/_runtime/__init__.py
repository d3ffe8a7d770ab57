"""How a job is run: its programs, tiles, threads and devices.

JAX compiles a program for each shape of the arguments, and that takes far longer than most calls
run. So this layer cuts any call into pieces of a few standard shapes. Its words are:

    job       one call's work, such as a law's cdf at 1,000 points
    member    one law, model or data set of a batch
    kernel    the function that a job computes, for one member or for a block of them
    program   a kernel, compiled for one shape
    tile      the piece of a job that one run of the program covers
    core      the last axes of an array, which belong to one member and do not broadcast
    host      the Python process, where NumPy's arrays are, as against a device

Start with `for_each` in `points.py`, and `over_datasets` in `batch.py`.
"""

from hbjax._runtime.batch import over_datasets
from hbjax._runtime.blocks import CACHE_BLOCK, broadcast_map
from hbjax._runtime.devices import as_arrays, beside, device_of, is_split, keep_layout, layout_of
from hbjax._runtime.host import elementwise, hosted, on_host, plus
from hbjax._runtime.lanes import Work, in_lanes, select
from hbjax._runtime.loops import cond, fori_loop, repeat, scan, sum_rows, while_loop
from hbjax._runtime.points import Cost, for_each, for_each_dataset
from hbjax._runtime.programs import Static, can_run_now, inside_a_trace, run
from hbjax._runtime.rows import FEW_ROWS, inner, sum_over_rows, times
from hbjax._runtime.stages import along_first_axis, in_stages, side_by_side, stage, stage_at
from hbjax._runtime.threads import in_float64
from hbjax._runtime.tiles import LEAST_WIDTH, Job, cores_after, rounded_width, widened
