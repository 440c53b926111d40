import signal
import socket
import subprocess
import sys

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to a single process")
def test_it_announces_its_address_shows_traffic_and_ends_on_ctrl_c():
    options = ["--model", "keysight-33522b", "--load", "high-z", "--traffic"]
    with subprocess.Popen(
        [sys.executable, "-m", "waveforms", "simulate", *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test runner in the background hands down a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            interface, host, port, kind = process.stdout.readline().strip().split("::")
            assert (interface, host, kind) == ("TCPIP0", "127.0.0.1", "SOCKET")
            with socket.create_connection((host, int(port)), timeout=30) as client:
                client.sendall(b"NO;*OPC?\n")
                assert client.recv(10) == b"1\n"
                process.send_signal(signal.SIGINT)
                output, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert output.splitlines() == ["> NO", '! -113,"Undefined header"', "> *OPC?", "< 1"]
    assert process.returncode == 0
    assert "Traceback" not in errors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "awg"], "tektronix-awg5208"),
        (["--model", "qdac-ii", "--load", "5 V"], "--load"),
        (["--model", "qdac-ii", "--load", "-1 kohm"], "above 0"),
        (["--model", "qdac-ii", "--port", "-1"], "port"),
    ],
)
def test_bad_input_exits_with_2(trapwave, options, message):
    result = trapwave("simulate", *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_port_in_use_exits_with_3(trapwave):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = trapwave("simulate", "--model", "qdac-ii", "--port", taken.getsockname()[1])
    assert result.exit_code == 3
    assert "Choose another" in result.stderr
