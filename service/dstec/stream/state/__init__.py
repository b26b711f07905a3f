"""Every format that is stored in the stream, and the tables read from it."""
