"""The gRPC server, and its client, which imports neither Numba nor FAISS."""
