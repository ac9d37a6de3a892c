"""The event engine is one Warp kernel, with a thread for each replication.

Two habits keep its events few. A service that has ended is settled only when its server is needed,
and one who has given up only on reaching the head of the line, unless something depends on the
moment. Either way the same rule settles it, and the end of a stage settles all that is overdue.
"""
