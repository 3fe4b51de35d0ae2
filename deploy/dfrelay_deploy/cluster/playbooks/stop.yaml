- name: Stop agents, and clear away those that leave
  hosts: "{{ dfrelay_hosts }}"
  become: true
  gather_facts: false
  tasks:
    - name: stop its agents
      ansible.builtin.shell: |
        set -e
        # It may have been deleted under running agents.
        install -d -m 755 /var/lib/dfrelay
        cd /var/lib/dfrelay
        {% if job.units %}
        # Disabled too, or a reboot would bring back an old agent beside the new ones.
        systemctl disable --quiet --now {{ job.units | map('quote') | join(' ') }}
        {% endif %}
        {% for unit in job.units %}
        rm -f /etc/systemd/system/{{ unit | quote }}.d/dfrelay.conf /etc/NetworkManager/conf.d/60-{{ unit | quote }}.conf
        {% endfor %}
        rm -rf -- {{ job.remove | map('quote') | join(' ') }}
        sync -f . /etc/systemd/system
