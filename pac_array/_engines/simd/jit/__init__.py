"""Writing LLVM IR, compiling it and keeping it on disk. Nothing here knows about transforms."""
