"""How a job is run: its programs, tiles, threads and devices."""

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
