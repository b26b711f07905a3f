"""The settings of the drop folder and of remote archives."""

from dstec.config.values import HOUR, MINUTE, Days, Period, Section


class DropSettings(Section, frozen=True):
    """[drop]: the folder that is watched for files."""

    path: str = ""
    polling: bool = False
    poll: Period = Period(2)
    rescan: Period = Period(30)
    settle: Period = Period(2)


class RemoteSettings(Section, frozen=True):
    """[remote]: the archives that are polled."""

    url: tuple[str, ...] = ()
    poll: Period = Period(MINUTE)
    nrt_days: Days = 3
    fin_poll: Period = Period(HOUR)
    fin_days: Days = 30
    catch_up_days: Days = 60
    products: tuple[str, ...] = ("NRT", "FIN")
    satellites: tuple[str, ...] = ()
    listings: bool = True
    timeout: Period = Period(30)
    ca_file: str = ""
    redirect_hosts: tuple[str, ...] = ()
