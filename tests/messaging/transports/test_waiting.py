import asyncio
import contextlib
import signal
import threading
from _thread import interrupt_main

import pytest

from mne_fcncp.messaging.transports.attendance import Attendance
from mne_fcncp.messaging.transports.background import BackgroundLoop


def test_short_exchanges_are_passed_over_and_a_long_one_is_reported_calmly():
    lines = []
    attendance = Attendance("abc", 1e6, lines.append)
    for exchange in range(1500):
        attendance.begin(exchange / 2)
        attendance.check(exchange / 2 + 0.4, "abc", "abc"[exchange % 3])
    assert not lines
    attendance.begin(1000)
    for tick in range(3000):
        attendance.check(1000 + tick / 5, "ab", "ac" if tick < 20 else "c")
    assert lines == [
        f"Connected: 'a', 'b' (2 of 3). Computing: {who}. Awaited: 'c'. This round has "
        f"taken {time}."
        for who, time in [("'a'", "2 s"), ("none", "12 s"), ("none", "5 min")]
    ]


def test_a_sites_time_runs_while_it_is_connected_and_anew_in_each_exchange():
    attendance = Attendance("ab", 100, lambda line: None)
    attendance.check(90, "ab", "ab")
    attendance.begin(90)
    attendance.check(150, "ab", "a")
    attendance.check(5000, "b", "a")
    attendance.check(5030, "ab", "a")
    with pytest.raises(TimeoutError, match=r"^Site 'a' stayed connected .* 100 s"):
        attendance.check(5050, "ab", "a")


def test_ctrl_c_ends_a_wait_for_the_network_where_no_signal_wakes_it(request):
    # A shell starts background jobs, such as a CI run, with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    finished = threading.Event()

    async def long_wait():
        await asyncio.sleep(0.05)
        interrupt_main()  # sets Python's flag and wakes nothing, as on Windows
        await asyncio.sleep(30)
        finished.set()

    with contextlib.closing(BackgroundLoop()) as loop, pytest.raises(KeyboardInterrupt):
        loop.wait(long_wait())
    assert not finished.is_set()
