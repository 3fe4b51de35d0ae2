- name: Read the agents' logs
  hosts: "{{ dfrelay_hosts }}"
  become: true
  gather_facts: false
  tasks:
    - name: read its journal
      ansible.builtin.command:
        argv: "{{ ['journalctl', '--quiet', '--no-hostname', '--output=short-iso'] + job.options }}"
      changed_when: false
