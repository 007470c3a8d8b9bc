"""Each case forks in an interpreter of its own, since the test runner has threads."""

import signal
import subprocess
import sys
import textwrap

import psutil
import pytest

PRELUDE = "import os, signal, sys, time, traceback\nfrom broker.processes import *\n"


def start(script):
    command = [sys.executable, "-u", "-c", PRELUDE + textwrap.dedent(script)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def output(script):
    process = start(script)
    said = process.communicate()[0]
    assert process.returncode == 0
    return said


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_an_error_arrives_with_its_traceback_even_if_it_cannot_be_pickled():
    said = output("""
        def main(parent, detail):
            raise KeyError(detail)
        for detail in ("plain", lambda: None):
            with fork("the child", main, detail) as child:
                try:
                    child.receive()
                except Exception as error:
                    print(type(error).__name__, "in main" in str(error.__cause__))
        """)
    assert said.splitlines() == ["KeyError True", "RuntimeError True"]


def test_a_child_ignores_ctrl_c_and_sigterm_and_its_last_message_comes_before_its_end():
    said = output("""
        def main(parent):
            os.kill(os.getpid(), signal.SIGINT)
            os.kill(os.getpid(), signal.SIGTERM)
            parent.send("still here")
            os.kill(os.getpid(), signal.SIGKILL)
        with fork("the child", main) as child:
            child.wait()
            child.send("to nobody")
            print(child.receive())
            try:
                child.receive()
            except Ended as ended:
                print(f"{ended}: {child.cause_of_death()}")
        """)
    assert said.splitlines() == ["still here", "the child has ended: it was ended by SIGKILL"]


def test_a_signal_that_comes_at_once_after_the_fork_is_not_taken_by_the_parents_handler():
    said = output("""
        signal.signal(signal.SIGUSR1, lambda *_: None)
        os.register_at_fork(after_in_child=lambda: os.kill(os.getpid(), signal.SIGUSR1))
        with fork("the child", lambda parent: None) as child:
            print(child.wait(), signal.pthread_sigmask(signal.SIG_BLOCK, []))
        """)
    assert said == f"{-signal.SIGUSR1} set()\n"


def test_a_spawned_actions_progress_does_not_wait_for_a_caller_that_does_not_read():
    said = output("""
        from launch.api.session import _CallersDisplay
        def main(parent):
            display = _CallersDisplay(parent)
            for step in range(20_000):
                display.signal(step, 20_000)
            display.say("the end")
        with fork("the child", main) as child:
            print(child.wait(30), child.receive().method)
        """)
    assert said == "0 signal\n"


def test_a_zygotes_children_have_what_it_prepared_and_nothing_that_came_later():
    said = output("""
        held = []
        def load(say, name):
            held.append(name)
            say("loaded")
        zygote = Zygote("the zygote", lambda parent, shared: parent.send((held, shared)), print)
        held.append("original")
        zygote.prepare(load, "kernels")
        zygote.share(7)
        while not zygote.ready():
            time.sleep(0.001)
        child = zygote.fork("the child")
        print(child.receive(), child.wait())
        zygote.close()
        """)
    assert said.splitlines() == ["loaded", "(['kernels'], 7) 0"]


def test_a_pool_returns_results_and_errors_and_does_not_wait_for_calls_at_its_end():
    said = output("""
        with Pool(1) as pool:
            print(pool.submit(pow, 2, 5).result())
            for call in ((int, "x"), (os._exit, 1)):
                print(type(pool.submit(*call).exception()).__name__)
        with Pool(1) as pool:
            pool.submit(time.sleep, 3600)
        """)
    assert said.splitlines() == ["32", "ValueError", "BrokenExecutor"]


@pytest.mark.parametrize("ending", ["closed", "killed"])
async def test_no_descendant_outlives_its_parent_though_busy_or_stopped(ending, until):
    with start("""
        def stop(parent, shared):
            os.kill(os.getpid(), signal.SIGSTOP)
        busy = fork("a busy child", lambda parent: time.sleep(3600))
        zygote = Zygote("the zygote", stop, print)
        print(busy.pid, zygote.fork("a stopped child").pid)
        input()
        busy.close()
        zygote.close()
        print("closed")
        input()
        """) as parent:
        pids = [int(pid) for pid in parent.stdout.readline().split()]
        await until(lambda: psutil.Process(pids[1]).status() == psutil.STATUS_STOPPED)
        family = [each.pid for each in psutil.Process(parent.pid).children(recursive=True)]
        assert len(family) == 3
        if ending == "closed":
            print(file=parent.stdin, flush=True)
            assert parent.stdout.readline() == "closed\n" and not any(map(alive, family))
        parent.send_signal(signal.SIGKILL)
    await until(lambda: not any(map(alive, family)))
