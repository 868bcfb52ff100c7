"""The live page: a read-only view of the job, at / on its metrics port."""
