def overflow_tables(): pass
def every_kernel(): pass
