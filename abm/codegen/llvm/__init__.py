"""Write LLVM text, and turn it into machine code."""
