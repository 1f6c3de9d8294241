package roundel.store

import org.apache.hadoop.fs.Path

import roundel.progress.StoredPart

/** Where one fit's ranks write a model that is too large for the driver. */
private[roundel] final class ModelFolder private[store] (store: Store, path: Path) {
  private var isCommitted = false

  val parts = new PartFolder(path.toString, store.conf)

  /** Writes the manifest, and deletes what gangs that broke have left. */
  def commit(manifest: Array[Byte], listed: Seq[StoredPart]): Unit = {
    parts.checkLengths(listed)
    val kept = listed.map(_.name.takeWhile(_ != '/')).toSet
    store.list(path).map(_.getPath).filterNot(entry => kept(entry.getName)).foreach(store.delete)
    store.writeDurably(new Path(path, ModelFolder.Manifest), manifest)
    isCommitted = true
  }

  private[store] def close(): Unit = if (!isCommitted) store.delete(path)
}

private object ModelFolder {
  private val Manifest = "model.safetensors"
}
