"""One file for each way of finding the next block (Qᵢ, Bᵢ = QᵢᴴA)."""
