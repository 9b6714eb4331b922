"""What every server needs, whatever its transport: uploads, limits, workers and jobs.

The generated gRPC stubs also lie here, since programs import them from here. Only `rpc` uses them.
"""
