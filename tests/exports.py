"""A simulated bus's daily exports. The last ends at `END`."""

from datetime import timedelta
from functools import cache

from cellward_depot.demo import exports
from cellward_depot.demo.fleet import FIRST_DAY, WITHOUT_GATEWAY

END, DAY = FIRST_DAY.timestamp(), 86400
MEMBER = WITHOUT_GATEWAY[0]


@cache
def days_of(count, full_nights):
    return exports.logged_days(MEMBER, count, full_nights)


def write(folder, name="coach-21", count=4, full_nights=(1,)):
    """The daily files, and the profile, which lies beside their folder."""
    folder.mkdir(exist_ok=True)
    files = [exports.write_day(folder, name, rows, timedelta(0)) for rows in days_of(count, full_nights)]
    return files, exports.write_profile(folder.parent, MEMBER)
