"""The warnings of the Python client."""


class MissingDataWarning(UserWarning):
    """A result lacks data that was once there. The text says which, and how to get it back."""


class SubscriptionWarning(UserWarning):
    """A subscription cannot read or cannot save its position, or its stream has gone back."""
