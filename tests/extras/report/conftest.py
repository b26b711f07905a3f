from tests.support.in_process import once

__all__ = ["once"]
