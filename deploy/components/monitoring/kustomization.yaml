# Monitors, rules and a dashboard for the daemons and for every option. Needs the Prometheus Operator.
# The overlay production has them already, and Kustomize refuses an object twice. Hence two steps.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
namespace: dstec
components:
  - remove
  - add
