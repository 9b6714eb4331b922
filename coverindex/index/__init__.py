"""An index on disk: LMDB is the only truth, and FAISS a cache of it."""
