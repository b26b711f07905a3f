"""What the user is told when the embedded broker does not start."""

from dstec.stream.bus.embedded import last_words


def crash(block):
    frames = "server.recoverStream(0x2196e43fc008)\n\tserver/stream.go:829\n" * 20
    return (
        f"[17] 2027/01/02 08:29:32 [WRN] Filestore [DSTEC] corrupt message in {block}\n"
        f"panic: runtime error\n[signal SIGSEGV]\n\ngoroutine 26 [running]:\n{frames}"
    )


def test_the_cause_of_the_last_crash_is_given_and_not_its_stack():
    words = last_words(crash("3.blk") + crash("5.blk"))
    assert words.endswith("corrupt message in 5.blk\npanic: runtime error\n[signal SIGSEGV]")
    assert "stream.go" not in words
