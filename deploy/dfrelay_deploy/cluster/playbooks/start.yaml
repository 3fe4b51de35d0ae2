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
        rm -rf incoming
        mkdir -m 700 incoming
        tar -xmf /opt/dfrelay/parcel.tar -C incoming
        rm /opt/dfrelay/parcel.tar

        {% if job.switch %}
        install -m 644 incoming/systemd/dfrelay@.service /etc/systemd/system
        ln -sfn releases/{{ job.release }} /opt/dfrelay/current
        find /opt/dfrelay/releases -mindepth 1 -maxdepth 1 ! -name {{ job.release }} -exec rm -rf {} +
        {% endif %}
        # A journal that is on the disk already keeps its owner's bound, and so its entries.
        if [ -e /run/log/journal/"$(cat /etc/machine-id)"/system.journal ]; then
            # After Raspberry Pi OS's default, which is 40, and before an administrator's choice.
            install -D -m 644 incoming/systemd/journald.conf /etc/systemd/journald.conf.d/60-dfrelay.conf
            systemctl restart systemd-journald
            journalctl --flush
        fi

        groupadd --system --force dfrelay
        groups=$(id -Gn {{ job.groups_from }} 2> /dev/null | tr ' ' ,)
        {% for agent in job.agents %}
        id {{ agent.user }} > /dev/null 2>&1 || useradd --system --gid dfrelay --groups "$groups" \
            --home-dir /var/lib/dfrelay --shell /usr/sbin/nologin {{ agent.user }}
        install -D -m 644 -t /etc/systemd/system/{{ agent.unit }}.d incoming/systemd/{{ agent.unit }}.d/*
        if [ -e incoming/systemd/{{ agent.unit }}.unmanaged ]; then
            install -D -m 644 incoming/systemd/{{ agent.unit }}.unmanaged /etc/NetworkManager/conf.d/60-{{ agent.unit }}.conf
            if systemctl is-active --quiet NetworkManager; then systemctl reload NetworkManager; fi
        fi
        {% endfor %}
        rm -r incoming/systemd

        # Sticky, so that an agent can replace its own files, as at `apply`, and no other's.
        install -d -m 1770 -o root -g dfrelay agents state
        install -d -m 750 -o root -g dfrelay files
        # Linked into place only when on the disk, so that a power cut leaves no half of a file.
        sync -f .
        cp -R --link --remove-destination incoming/. .
        rm -r incoming
        {% for agent in job.agents %}
        find agents state -maxdepth 1 '(' -name {{ agent.name }}.yaml -o -name {{ agent.name }}.json ')' \
            -exec chown --no-dereference {{ agent.user }}:dfrelay {} +
        {% endfor %}
        # A driver may write beside its data. Whoever could change its code could read its keys.
        for folder in $(find files -mindepth 1 -maxdepth 1 -type d); do
            chown -R root:dfrelay $folder
            chmod -R ug=rwX,o= $folder
            if ls $folder/*.py > /dev/null 2>&1; then chmod -R g-w $folder; fi
        done

        {% set units = job.agents | map(attribute='unit') | join(' ') %}
        systemctl enable --quiet {{ units }}
        sync -f . /etc/systemd/system /opt/dfrelay
        # This returns when every agent has said that it is ready.
        systemctl start {{ units }}
