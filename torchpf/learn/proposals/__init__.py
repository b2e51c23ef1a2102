"""A ready proposal for `GuidedProposal`, and the training of any."""
