- name: Give stopped agents their files and their release, and start them
  hosts: "{{ dfrelay_hosts }}"
  become: true
  gather_facts: false
  tasks:
    - name: receive its files
      ansible.builtin.copy:
        src: "{{ job.parcel }}"
        dest: /opt/dfrelay/parcel.tar
        mode: "0600"

    - name: start its agents
      ansible.builtin.shell: |
        set -e
        umask 022
        install -d -m 755 /var/lib/dfrelay
        cd /var/lib/dfrelay
        # An agent replaces its own file at `apply`, and a driver may write beside its own.
        install -d -m 700 -o dfrelay -g dfrelay agents files state
        rm -rf incoming
        mkdir incoming
        tar -xmf /opt/dfrelay/parcel.tar -C incoming
        rm /opt/dfrelay/parcel.tar
        {% if job.switch %}
        install -m 644 incoming/dfrelay@.service /etc/systemd/system
        ln -sfn releases/{{ job.release }} /opt/dfrelay/current
        find /opt/dfrelay/releases -mindepth 1 -maxdepth 1 ! -name {{ job.release }} -exec rm -rf {} +
        {% endif %}
        rm incoming/dfrelay@.service
        {% for unit in job.forwarding_units %}
        install -D -m 644 -t /etc/systemd/system/{{ unit | quote }}.d incoming/dfrelay-forwarding.conf
        {% endfor %}
        rm incoming/dfrelay-forwarding.conf
        # Linked into place only when on the disk, so that a power cut leaves no half of a file.
        sync -f .
        setpriv --reuid=dfrelay --regid=dfrelay --clear-groups cp -R --link --remove-destination incoming/. .
        rm -r incoming
        systemctl enable --quiet {{ job.units | map('quote') | join(' ') }}
        sync -f . /etc/systemd/system /opt/dfrelay
        # This returns when every agent has said that it is ready.
        systemctl start {{ job.units | map('quote') | join(' ') }}
