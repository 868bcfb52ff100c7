"""`hrs serve`: the job and the agent of one server in one process, with no Kafka.

access log ─ agent ─ `feed` ─ job ─ `topics` ─ agent, follow, explain
                               ^
             hrs pin ─ `topics`┘
"""
