FROM python:3.11-slim
COPY pyproject.toml requirements.lock README.md /source/
COPY shared /source/shared
COPY edge /source/edge
COPY cloud /source/cloud
COPY dbc /source/dbc
COPY deploy/cellward_depot /source/deploy/cellward_depot
RUN pip install --no-cache-dir --constraint /source/requirements.lock /source && rm -rf /source \
    && useradd --system --uid 1883 --create-home cellward
# Mosquitto's image has the same user ID, so the cloud's key and the broker's can have one owner.
USER 1883
WORKDIR /home/cellward
ENV CELLWARD_CONFIG=/etc/cellward-cloud/cloud.toml
ENTRYPOINT ["cellward"]
CMD ["cloud", "serve"]
