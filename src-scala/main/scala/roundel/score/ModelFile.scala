package roundel.score

import java.io.{ByteArrayInputStream, ByteArrayOutputStream, DataInputStream, DataOutputStream}
import java.util.WeakHashMap

import scala.collection.mutable
import scala.ref.SoftReference

import org.apache.hadoop.conf.Configuration
import org.apache.spark.{SparkContext, SparkEnv}
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.roundel.SparkShim

import roundel.InvalidInputException
import roundel.device.RowDevice
import roundel.jni.OpenModel
import roundel.progress.StoredPart
import roundel.store.PartFolder
import roundel.util.{closing, Json}

/**
 * The file of a trained model, shared by all copies of the stage that holds it.
 *
 * @param folder set if the file is only a manifest, and the weights lie in parts there
 */
private[roundel] final class ModelFile(
    val bytes: Array[Byte],
    val folder: Option[PartFolder] = None)
    extends Serializable {

  /** Also verifies the bytes. */
  @transient private lazy val facts = closing(new OpenModel(bytes)) { model =>
    (
      new ModelSummary(model.summary()),
      model.outline(),
      StoredPart.parse(Json.parse(model.parts())))
  }

  def summary: ModelSummary = facts._1

  /** The model outline of docs/formats.md. */
  def outline: String = facts._2

  /** The files beside the manifest. */
  def parts: Seq[StoredPart] = facts._3

  /** What another process needs in order to open the model. */
  @transient private lazy val portable = folder.fold(bytes)(ModelFile.pack(bytes, _))

  @transient private var shared: (SparkContext, Broadcast[Array[Byte]]) = _

  @transient private lazy val rowScorers = mutable.Map.empty[Any, DeviceScorer]

  /** Python takes it in many pieces. */
  @transient private var assembled: SoftReference[Array[Byte]] = _

  /** One file with all weights. */
  def whole: Array[Byte] = synchronized {
    if (folder.isEmpty) bytes else Option(assembled).flatMap(_.get).getOrElse(assemble())
  }

  private def assemble() = {
    val size = parts.map(_.bytes).sum + bytes.length
    val most = Int.MaxValue - 8L min Runtime.getRuntime.maxMemory / 3
    if (size > most) {
      throw new InvalidInputException(
        s"The model takes ${size >> 20} MiB, and as one file on the driver it may take " +
          s"${most >> 20}: a third of spark.driver.memory, and under 2 GiB. Save it, and open the " +
          "folder with load_model or LocalModel.load.")
    }
    val file = closing(ModelFile.read(portable))(_.bytes())
    assembled = SoftReference(file)
    file
  }

  /**
   * The one broadcast of this model; Spark's cleaner removes it after the last plan that uses it.
   * It holds bare bytes, as tasks in local mode may see our classes through another class loader.
   */
  def broadcast(sc: SparkContext): Broadcast[Array[Byte]] = synchronized {
    if (shared == null || (shared._1 ne sc)) shared = sc -> sc.broadcast(portable)
    shared._2
  }

  /** Scores a block of one row in this process. There is no skipping it, so "skip" is "error". */
  def scoreRow(
      block: Array[Byte],
      handleInvalid: String,
      precision: String,
      device: String): Array[Double] = {
    val outputs = new Array[Double](summary.width)
    rowScorer(if (handleInvalid == "skip") "error" else handleInvalid, precision, device)
      .score(block, outputs, new Array[Boolean](1))
    outputs
  }

  private def rowScorer(handleInvalid: String, precision: String, device: String) = synchronized {
    def create() = {
      val model = ModelFile.open(portable)
      val scorer = new DeviceScorer(model, handleInvalid, precision, 1, RowDevice.claim(device))
      scorer.closeAfter(this)
      scorer
    }
    rowScorers.getOrElseUpdate((handleInvalid, precision, device, RowDevice.granted), create())
  }
}

private[roundel] object ModelFile {

  /** What a packed manifest starts with. A model's own file starts with a length. */
  private val Packed = -1L

  /** Has a lock of its own, so that one large model holds up no other. */
  private final class Slot { var model = Option.empty[OpenModel] }

  /** Arrays are equal only to themselves, and an executor has one array for each broadcast. */
  private val opened = new WeakHashMap[Array[Byte], Slot]

  /** The model in a broadcast's bytes, read once in this process and freed when they are garbage. */
  def open(bytes: Array[Byte]): OpenModel = {
    val slot = opened.synchronized(opened.computeIfAbsent(bytes, _ => new Slot))
    slot.synchronized {
      if (slot.model.isEmpty) {
        slot.model = Some(read(bytes))
        slot.model.foreach(_.closeAfter(bytes))
      }
      slot.model.get
    }
  }

  private def pack(manifest: Array[Byte], folder: PartFolder): Array[Byte] = {
    val bytes = new ByteArrayOutputStream
    closing(new DataOutputStream(bytes)) { out =>
      out.writeLong(Packed)
      out.writeUTF(folder.url)
      folder.conf.write(out)
      out.write(manifest)
    }
    bytes.toByteArray
  }

  private def read(bytes: Array[Byte]): OpenModel = {
    val in = new DataInputStream(new ByteArrayInputStream(bytes))
    if (in.readLong() != Packed) new OpenModel(bytes)
    else {
      val (url, conf) = (in.readUTF(), new Configuration(false))
      conf.readFields(in)
      val manifest = bytes.takeRight(in.available())
      val directory =
        if (SparkEnv.get == null) System.getProperty("java.io.tmpdir")
        else SparkShim.localDirectories.maxBy(_.getUsableSpace).getAbsolutePath
      closing(new PartFolder(url, conf).open())(new OpenModel(manifest, url, _, directory))
    }
  }
}
