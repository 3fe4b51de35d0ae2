"""Agents as systemd units on SSH hosts.

Ansible carries out each step, and Python decides between them: the hosts are surveyed, the survey
is compared with the bundle, and only the difference is sent. So an interrupted `up` is finished by
the next one.
"""
