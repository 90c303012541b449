"""Pin a release: `python -m tests.release.pin tests/release/COMMIT`, in a checkout of that release.

It lists the public names, arguments, flags and columns, and stores small simulated fits and posteriors with
the numbers that they gave. A folder that it has made is never made again.
"""

import sys
from contextlib import chdir
from pathlib import Path

from tests.release.fits import write_fits
from tests.release.posteriors import write_posteriors
from tests.release.surface import write_surface

if __name__ == "__main__":
    release = Path(sys.argv[1])
    release.mkdir()
    with chdir(release):
        write_surface()
        write_fits()
        write_posteriors()
