"""How much work the parts do. The command line sets these."""

QUICK = False
DAYS = None


def sized(full, quick):
    return quick if QUICK else full
