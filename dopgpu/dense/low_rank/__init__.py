"""PCFGs whose rules are a sum over ranks. The tensor of all rules is never made."""
