"""multiprocessing, whose default way to start a process is fork."""

from installation import DEMO, python

PROGRAM = """
import multiprocessing, sys, numpy, darknight

feed = {"image": numpy.ones((1, 3, 28, 28), "f4")}
session = darknight.Session(sys.argv[1], offload="all", k=1)
expected = session.run(None, feed)[0]

def use_the_parents(_):
    try:
        session.run(None, feed)
    except darknight.PrivacyError:
        session.close()
        return "refused"

def open_another(_):
    with darknight.Session(sys.argv[1], offload="all", k=1) as own:
        return numpy.allclose(own.run(None, feed)[0], expected, atol=0.05)

with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(use_the_parents, range(2)), pool.map(open_another, range(2)))
print(numpy.allclose(session.run(None, feed)[0], expected, atol=0.05), session.report()["faults"])
"""


def test_children_open_their_own_sessions_and_leave_the_parents_alone():
    assert python("-c", PROGRAM, DEMO).stdout == "['refused', 'refused'] [True, True]\nTrue []\n"
