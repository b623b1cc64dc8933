"""From deposits to the table of counts.

`collection` turns each deposit into the pieces of charge that pixels receive, and then merges one photon's pieces in
each channel. `table` holds the result and checks it. `rows` has the layouts.
"""

from pcdqe.counts.rows import Counts as Counts
