# A daily refresh on a Prefect work pool. With fushap installed and PREFECT_API_URL set, from an empty folder:
#
#   prefect worker start --pool fushap --type process --limit 1    # creates the pool, and keeps running
#   FUSHAP_STUDY=/srv/fushap/study.yaml FUSHAP_OUT=/srv/fushap/out \
#     prefect --no-prompt deploy --all --prefect-file prefect.yaml
#
# Both paths are absolute, and as the worker sees them.
name: fushap

# The worker imports the installed fushap. It runs each refresh in an empty temporary folder, where no
# flows/ or tasks.py of yours can take the place of fushap's own.
pull: []

deployments:
  - name: refresh
    entrypoint: flows.refresh.refresh
    parameters:
      study: "{{ $FUSHAP_STUDY }}"
      out: "{{ $FUSHAP_OUT }}"
    schedules:
      - cron: "0 6 * * *"
        timezone: UTC
    # No slot on the server, which a power cut would leave taken. Refreshes take turns by the output
    # folder's lock, which ends with its process.
    concurrency_limit: null
    work_pool:
      name: fushap
      job_variables:
        env:
          DO_NOT_TRACK: "1"
