# A sweep on Kubernetes, with KubeRay 1.6 or later. Push the image of jobs/Dockerfile and name it below, set the
# bucket, and put the AWS_* variables that reach it in the secret lexbatch-s3. Then:
#
#     kubectl apply -f jobs/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: lexbatch
spec:
  # The run asks the autoscaler for executor.workers cores, and waits up to executor.wait seconds for the first.
  entrypoint: >-
    python -m lexbatch +experiment=cluster executor=cluster executor.workers=32 executor.wait=1200
    output=s3://bucket/lexbatch/cluster
  backoffLimit: 2  # Another attempt waits out the lease of the one before, and continues the run.
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # The driver has the head to itself.
      template:
        spec:
          containers:
            - name: head
              image: &image lexbatch
              envFrom: &credentials
                - secretRef:
                    name: lexbatch-s3
              resources:
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 4  # of eight cores each
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                envFrom: *credentials
                resources:
                  limits: {cpu: "8", memory: 8Gi}  # For a GPU, add nvidia.com/gpu: "1".
