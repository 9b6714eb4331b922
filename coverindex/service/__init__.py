"""What every server needs, whatever its transport: uploads, limits, workers and cancelling.

The generated gRPC stubs also lie here, since programs import them from here. Only `rpc` uses them.
"""
