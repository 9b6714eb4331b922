"""The gRPC front of the service, and its client, which imports neither Numba nor FAISS."""
