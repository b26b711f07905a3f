"""The settings of the drop folder and of remote archives."""

from dstec.config.values import HOUR, MINUTE, Days, Period, Section


class DropSettings(Section, frozen=True):
    """[drop]: the folder that is watched for files."""

    path: str = ""
    """The folder. With no source at all, it is `drop`. Flag: `--drop`."""
    polling: bool = False
    """Poll, and use no file events."""
    poll: Period = Period(2)
    """How often to look when polling. Flag: `--poll`."""
    rescan: Period = Period(30)
    """How often to look for what file events have missed. Flag: `--poll`."""
    settle: Period = Period(2)
    """How long a file must stay the same to count as no longer being written."""


class RemoteSettings(Section, frozen=True):
    """[remote]: the archives that are polled."""

    url: tuple[str, ...] = ()
    """The addresses of archives, or `"cas"` for CAS's own. Flag: `--remote`."""
    poll: Period = Period(MINUTE)
    """How often to look for NRT files. Flag: `--poll`."""
    nrt_days: Days = 3
    """How many days before today to follow, for NRT."""
    fin_poll: Period = Period(HOUR)
    """How often to look for FIN files."""
    fin_days: Days = 30
    """How many days before today to follow, for FIN."""
    catch_up_days: Days = 60
    """How far before those days to catch up after a stop. It also bounds the day-by-day search for
    a late archive's newest day."""
    products: tuple[str, ...] = ("NRT", "FIN")
    """The products to follow."""
    satellites: tuple[str, ...] = ()
    """Follow only these. They must be named where there are no listings."""
    listings: bool = True
    """If false, files are fetched by name, and no folder is listed."""
    timeout: Period = Period(30)
    """How long a socket may be silent. A whole download may take 20 times this."""
    ca_file: str = ""
    """Certificates to trust besides the system's."""
    redirect_hosts: tuple[str, ...] = ()
    """Other hosts to which a redirect may lead."""
